"""CURVE key files, in ZeroMQ's certificate format."""

import os
from pathlib import Path

import zmq
from zmq.auth import create_certificates, load_certificate
from zmq.utils import z85

from quasigrad.problem.errors import QuasigradError


def create_key_pair(name: Path) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret, readable by their owner alone."""
    public, secret = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in (public, secret):
        if os.path.lexists(path):
            raise QuasigradError(f"{path}: exists already; remove it, or choose another name")
    previous_mask = os.umask(0o077)
    try:
        create_certificates(name.parent, name.name)
        public.chmod(0o644)
    except OSError as error:
        raise QuasigradError(f"{public}: cannot be written: {error.strerror}") from None
    finally:
        os.umask(previous_mask)
    return public, secret


def public_key(path: str | os.PathLike[str]) -> bytes:
    return _load(path)[0]


def use_key_pair(socket: "zmq.Socket[bytes]", path: str | os.PathLike[str]) -> None:
    """Give a socket the identity that a .key_secret file holds."""
    public, secret = _load(path)
    if secret is None:
        raise QuasigradError(f"{path}: holds only a public key; give the .key_secret file")
    socket.curve_publickey, socket.curve_secretkey = public, secret


def _load(path: str | os.PathLike[str]) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(path)
        if all(len(key) == 40 and z85.decode(key) for key in (public, secret) if key is not None):
            return public, secret
    except OSError as error:
        raise QuasigradError(f"{path}: cannot be read: {error.strerror or 'no such file'}") from None
    except Exception:  # The parser and the decoder fail in many ways on a file of another kind.
        pass
    raise QuasigradError(f"{path}: is not a key file; `quasigrad keygen` writes them")
