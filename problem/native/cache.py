"""Machine code on disk. The cache is only ever a saving: a damaged or unwritable one is passed by."""

import contextlib
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import platformdirs

MOST_FILES = 2000
_DIGEST_SIZE = 32
_LONGEST_WAIT = 120.0


def _folders(ours: bool) -> list[Path]:
    """Our own kernels are kept beside the package too, where every user of the install finds them."""
    if chosen := os.environ.get("QUASIGRAD_CACHE"):
        return [Path(chosen)]
    return [Path(platformdirs.user_cache_dir("quasigrad")), *[Path(__file__).parent / "__pycache__"] * ours]


def fetch(key: str, compile_code: Callable[[], bytes], ours: bool) -> bytes:
    """The cached code, or else what `compile_code` gives, which is then stored."""
    paths = [folder / f"{key}.kernel" for folder in _folders(ours)]
    if code := _read(paths):
        return code
    with _turn(paths[0].with_suffix(".lock")):
        code = _read(paths) or compile_code()
        for path in paths:
            _write(path, code)
    return code


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait, for a while, for another process that is compiling the same code."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock, deadline = held.enter_context(path.open("ab")), time.monotonic() + _LONGEST_WAIT
            while time.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        yield
        with contextlib.suppress(OSError):
            path.unlink()


def _read(paths: list[Path]) -> bytes | None:
    for path in paths:
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if stored[:_DIGEST_SIZE] == hashlib.sha256(stored[_DIGEST_SIZE:]).digest():
                with contextlib.suppress(OSError):
                    os.utime(path)  # the least recently used files go first
                return stored[_DIGEST_SIZE:]
    return None


def _write(path: Path, code: bytes) -> None:
    partial = path.with_suffix(f".{os.urandom(8).hex()}.kernel")
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial.write_bytes(hashlib.sha256(code).digest() + code)
        partial.replace(path)
        files = list(path.parent.glob("*.kernel"))
        if len(files) > MOST_FILES:
            for unused in sorted(files, key=os.path.getmtime)[: -MOST_FILES * 3 // 4]:
                unused.unlink(missing_ok=True)
