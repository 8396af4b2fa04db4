"""Opening ZeroMQ sockets safely: bounded, private, encrypted where asked, and never taken over."""

import asyncio
import hashlib
import os
import socket as posix
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from protocol.endpoints import ipc_path
from protocol.errors import BadInput, Refusal
from protocol.platforms import require_linux


@dataclass(frozen=True)
class ClientKeys:
    """Z85 keys with which to connect: one's own pair, and the server's public key."""

    public: bytes
    secret: bytes
    server: bytes


@dataclass(frozen=True)
class ServerKeys:
    """Z85 keys with which to listen: one's own secret, and the public keys that may connect."""

    secret: bytes
    clients: Collection[bytes]

    def callback(self, _domain: str, key: bytes) -> bool:
        """Called by pyzmq's authenticator for each client."""
        return key in self.clients


def _load_key(path: Path, *, secret: bool) -> bytes:
    try:
        public_key, secret_key = zmq.auth.load_certificate(path)
        key = (secret_key if secret else public_key) or b""
        if len(z85.decode(key)) == 32:
            return key
    except OSError as error:
        raise BadInput(f"cannot read the key {path}: {error.strerror or 'no such file'}") from None
    except (ValueError, KeyError, IndexError, TypeError):
        pass
    kind = "secret key (a .key_secret file)" if secret else "public key (a .key file)"
    raise BadInput(f"{path} holds no {kind}. Make a pair with `etaloop keys NAME`.")


def load_client_keys(secret_key: Path | None, server_key: Path | None) -> ClientKeys | None:
    if secret_key is None and server_key is None:
        return None
    if secret_key is None or server_key is None:
        raise BadInput("an encrypted connection needs both your secret key and the server's public key")
    secret = _load_key(secret_key, secret=True)
    return ClientKeys(zmq.curve_public(secret), secret, _load_key(server_key, secret=False))


def load_server_keys(secret_key: Path | None, allowed_clients: list[Path]) -> ServerKeys | None:
    if secret_key is None and not allowed_clients:
        return None
    if secret_key is None or not allowed_clients:
        raise BadInput("an encrypted socket needs both its secret key and at least one allowed client")
    clients = {_load_key(path, secret=False) for path in allowed_clients}
    return ServerKeys(_load_key(secret_key, secret=True), clients)


def claimed_socket(name: str) -> str:
    return "\0etaloop/" + hashlib.sha256(os.fsencode(name)).hexdigest()


def claim(name: str) -> posix.socket | None:
    """Hold `name` for this machine until the result is closed or the process dies; None if it is held.

    An abstract socket works across users and leaves no stale file behind.
    """
    holder = posix.socket(posix.AF_UNIX)
    try:
        holder.bind(claimed_socket(name))
    except OSError:
        holder.close()
        return None
    return holder


def _require_local_sockets() -> None:
    require_linux("an ipc:// endpoint", "Use one such as tcp://127.0.0.1:5601.")


def is_listening(path: Path) -> bool:
    _require_local_sockets()
    with posix.socket(posix.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(str(path)) == 0


def connect(socket: zmq.Socket, endpoint: str, keys: ClientKeys | None) -> None:
    if ipc_path(endpoint):
        _require_local_sockets()
    socket.linger = 0
    socket.immediate = True  # a message queued for an absent peer would reach it late, and unwanted
    socket.ipv6 = "[" in endpoint
    if keys:
        socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
        socket.curve_serverkey = keys.server
    socket.connect(endpoint)


class Listener:
    """A bound socket with a context of its own. An ipc socket is for its owner alone."""

    def __init__(
        self, kind: int, endpoint: str, max_bytes: int, queue: int, keys: ServerKeys | None = None
    ) -> None:
        self._path = ipc_path(endpoint)
        self._claim = self._claim_path(self._path) if self._path else None
        self._context = zmq.Context()
        self._authenticator = ThreadAuthenticator(self._context) if keys else None
        self.socket = self._context.socket(kind)
        self.socket.maxmsgsize, self.socket.hwm, self.socket.ipv6 = max_bytes, queue, "[" in endpoint
        if keys and self._authenticator:
            # pyzmq's authenticator cannot run on the event loop that Windows has by default.
            if policy := getattr(asyncio, "WindowsSelectorEventLoopPolicy", None):
                asyncio.set_event_loop_policy(policy())
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", keys)
            self.socket.curve_secretkey, self.socket.curve_server = keys.secret, True
        umask = os.umask(0o077)
        try:
            self.socket.bind(endpoint)
        except zmq.ZMQError as error:
            self._path = None
            self.close()
            raise Refusal(
                f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}. "
                "Choose another endpoint, or stop the program that holds this one."
            ) from None
        finally:
            os.umask(umask)

    @staticmethod
    def _claim_path(path: Path) -> posix.socket:
        """ZeroMQ would delete whatever is at the path, a live socket or a file, without a word."""
        if os.path.lexists(path) and not path.is_socket():
            raise Refusal(f"cannot listen on {path}: it exists and is not a socket. Choose another path.")
        held = None if is_listening(path) else claim(f"socket {os.path.realpath(path)}")
        if held is None:
            raise Refusal(f"{path} is already in use. Stop that program, or choose another endpoint.")
        return held

    def close(self) -> None:
        self.socket.close(linger=200)
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()
        if self._path:
            self._path.unlink(missing_ok=True)
        if self._claim:
            self._claim.close()
