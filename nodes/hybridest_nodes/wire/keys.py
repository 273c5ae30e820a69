"""CURVE keys: encryption, and a list of who may subscribe."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hybridest.errors import InputError, require

if TYPE_CHECKING:
    from zmq import Socket
    from zmq.auth.thread import ThreadAuthenticator


class Keys(NamedTuple):
    public: bytes
    secret: bytes
    allowed: frozenset[bytes]

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by pyzmq's authenticator about each client."""
        return key == self.public or key in self.allowed


def create_keys(name: str | Path) -> tuple[Path, Path]:
    """Writes NAME.key and NAME.key_secret, in ZeroMQ's certificate format."""
    from zmq import auth

    files = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for file in files:
        require(not file.exists(), f"{file} exists, and is not overwritten")
    usual = os.umask(0o077)
    try:
        auth.create_certificates(files[0].parent, Path(name).name)
    except OSError as error:
        raise InputError(f"{files[0]}: cannot write it: {error.strerror}") from None
    finally:
        os.umask(usual)
    files[0].chmod(0o666 & ~usual)
    return files


def _read(path: Path) -> tuple[bytes, bytes | None]:
    from zmq import auth
    from zmq.utils import z85

    require(path.is_file(), f"{path}: no such key file")
    try:
        public, secret = auth.load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in (public, secret or public)):
            raise ValueError
    except Exception:
        raise InputError(f"{path}: not a key file. Make one with `hybridest keys`.") from None
    return public, secret


def read_public_key(path: Path) -> bytes:
    return _read(path)[0]


def load_keys(secret_file: Path, allowed: Sequence[Path]) -> Keys:
    public, secret = _read(secret_file)
    if secret is None:
        raise InputError(f"{secret_file}: it has no secret key. Name the .key_secret file.")
    return Keys(public, secret, frozenset(map(read_public_key, allowed)))


def serve_securely(socket: "Socket[bytes]", keys: Keys) -> "ThreadAuthenticator":
    """Returns the authenticator, which the caller stops."""
    from zmq.auth.thread import ThreadAuthenticator

    authenticator = ThreadAuthenticator(socket.context)
    authenticator.start()
    authenticator.configure_curve_callback("*", keys)
    socket.curve_secretkey, socket.curve_publickey, socket.curve_server = (
        keys.secret,
        keys.public,
        True,
    )
    return authenticator


def connect_securely(socket: "Socket[bytes]", keys: Keys, server_key: bytes) -> None:
    socket.curve_secretkey, socket.curve_publickey = keys.secret, keys.public
    socket.curve_serverkey = server_key
