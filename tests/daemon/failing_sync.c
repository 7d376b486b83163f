/* Preloaded into a daemon under test: a disk whose syncs fail.
 *
 * While the file $FAULT exists, each sync of a path that ends with $FAULT_PATH fails with EIO. An empty
 * $FAULT is removed by the first failure.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int descriptor) {
    const char *fault = getenv("FAULT"), *ending = getenv("FAULT_PATH");
    char link[64], path[4096] = "";
    struct stat facts;
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    long start = readlink(link, path, sizeof path - 1) - (long)strlen(ending);
    if (start < 0 || strcmp(path + start, ending) || stat(fault, &facts))
        return syscall(SYS_fsync, descriptor);
    if (!facts.st_size)
        unlink(fault);
    errno = EIO;
    return -1;
}

int fdatasync(int descriptor) { return fsync(descriptor); }
