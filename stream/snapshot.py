"""The stored form of an optimizer: a zip of one JSON header and NumPy arrays, with no pickle."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from quasigrad.problem.errors import StateError
from quasigrad.problem.native.struct import Arrays

FORMAT, VERSION = "quasigrad-optimizer", 2
_HEADER = "header.json"


def pack(header: dict[str, Any], arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        # Entries carry no date, so that equal states give equal bytes.
        archive.writestr(
            zipfile.ZipInfo(_HEADER), json.dumps({"format": FORMAT, "version": VERSION} | header)
        )
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(snapshot: bytes) -> tuple[dict[str, Any], Arrays]:
    try:
        with zipfile.ZipFile(io.BytesIO(snapshot)) as archive:
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
                raise ValueError("an entry is compressed")
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FORMAT:
                raise ValueError(f"it holds {header['format']!r:.40}")
            if header["version"] > VERSION:
                raise StateError(
                    f"it has format version {header['version']}, and this release reads up to {VERSION}. "
                    "Upgrade quasigrad"
                )
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
                if name != _HEADER
            }
    except StateError:
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise StateError(f"it is damaged, or is not a saved optimizer ({error})") from None
    return header, arrays


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Whenever the process is killed, the path holds either the old content or the new."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{os.urandom(4).hex()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise StateError(f"{path}: cannot be written: {error.strerror}.") from None
    finally:
        if partial.exists():
            partial.unlink()


def read_file(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise StateError(f"{path}: cannot be read: {error.strerror}.") from None
