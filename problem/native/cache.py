"""Machine code on disk. The cache is only ever a saving: a damaged or unwritable one is passed by."""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

MOST_FILES = 2000
_DIGEST_SIZE = 32


def folder() -> Path:
    return Path(os.environ.get("QUASIGRAD_CACHE") or platformdirs.user_cache_dir("quasigrad"))


def read(key: str) -> bytes | None:
    path = folder() / f"{key}.kernel"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    code = stored[_DIGEST_SIZE:]
    return code if stored[:_DIGEST_SIZE] == hashlib.sha256(code).digest() else None


def write(key: str, code: bytes) -> None:
    path = folder() / f"{key}.kernel"
    partial = path.with_suffix(f".{os.urandom(8).hex()}.kernel")
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial.write_bytes(hashlib.sha256(code).digest() + code)
        partial.replace(path)
        files = list(path.parent.glob("*.kernel"))
        if len(files) > MOST_FILES:
            for unused in sorted(files, key=os.path.getmtime)[: -MOST_FILES * 3 // 4]:
                unused.unlink(missing_ok=True)
