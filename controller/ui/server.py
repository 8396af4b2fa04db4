"""The page's web server, on loopback. Each request has a thread, so nothing waits in front of a stop."""

import importlib.util
import json
import socket
import socketserver
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from controller.ui import actions
from controller.ui.access import HEADERS, Access, Forbidden
from controller.ui.downloads import download
from controller.ui.follower import Follower
from protocol.control_messages import MAX_REQUEST_BYTES, Message
from protocol.errors import BadInput, EtaloopError, Refusal

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_OF_UPLOT = ("uPlot.iife.js", "uPlot.min.css")
_MOST_COLUMNS = 4000
_LARGEST = 2**53  # whole number that a page can count to
_LINGER = 1.0  # seconds


def _page_files() -> dict[str, Path]:
    """Only these are served, so no path can lead elsewhere."""
    package = importlib.util.find_spec("uplot")  # importing it would load IPython
    if package is None or package.origin is None:
        raise Refusal("the page's plots need uplot-python, which is not installed: pip install uplot-python")
    own = {path.name: path for path in (Path(__file__).parent / "page").iterdir() if path.suffix in _TYPES}
    plots = {name: Path(package.origin).parent / "static" / name for name in _OF_UPLOT}
    return own | plots | {"": own["index.html"]}


def _whole(query: dict[str, str], name: str, most: int = _LARGEST) -> int:
    try:
        return min(max(int(query.get(name, "0")), 0), most)
    except ValueError:
        raise BadInput(f"{name} must be a whole number") from None


class PageServer(socketserver.ThreadingTCPServer):
    daemon_threads, block_on_close, request_queue_size = True, False, 64
    allow_reuse_address = sys.platform != "win32"  # there it would let another program take the port

    def __init__(self, follower: Follower, port: int) -> None:
        self.follower, self.access, self.files = follower, Access(), _page_files()
        self.commands = actions.Commands()
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise Refusal(f"cannot listen on port {port}: {error.strerror}. Give another --port.") from None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_address[1]}/{self.access.secret}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exception(), OSError):  # as when a browser closes
            print(f"warning: a request failed: {error!r}", file=sys.stderr)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", 30, True

    def log_message(self, *_: Any) -> None:
        """Each line would hold the secret."""

    def do_GET(self) -> None:
        if (asked := self._admit()) is None:
            return
        resource, query = asked
        if resource == "frame":
            self._reply(lambda: self._frame(query))
        elif file := self.server.files.get(resource):
            self._send(HTTPStatus.OK, _TYPES[file.suffix], file.read_bytes())
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")

    def do_POST(self) -> None:
        if (asked := self._admit()) is None or (body := self._body()) is None:
            return
        (resource, query), connection = asked, self.server.follower.connection
        if resource == "command":
            self._reply(lambda: self._command(body, query))
        elif resource == "profile":
            self._reply(lambda: actions.profile(connection, body, query))
        elif resource == "download":
            self._reply(lambda: download(connection, query.get("kind", "")))
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such action.")

    def _admit(self) -> tuple[str, dict[str, str]] | None:
        path, _, query = self.path.partition("?")
        try:
            return self.server.access.resource(path, self.headers), dict(parse_qsl(query))
        except Forbidden as why:
            self._refuse(HTTPStatus.FORBIDDEN, str(why))
            return None

    def _body(self) -> bytes | None:
        length = self.headers.get("Content-Length", "")
        if not (length.isascii() and length.isdecimal()) or "Transfer-Encoding" in self.headers:
            self._refuse(HTTPStatus.LENGTH_REQUIRED, "A request must state its length.")
        elif (size := float(length)) > MAX_REQUEST_BYTES:
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"The limit is {MAX_REQUEST_BYTES:,} bytes.")
        elif len(body := self.rfile.read(int(size))) == size:
            return body
        self.close_connection = True
        return None

    def _command(self, body: bytes, query: dict[str, str]) -> Message:
        return self.server.commands.relay(self.server.follower.connection, body, _whole(query, "stops"))

    def _frame(self, query: dict[str, str]) -> Message:
        last = _whole(query, "last") if "last" in query else None
        return self.server.follower.frame(
            _whole(query, "span"), last, _whole(query, "columns", _MOST_COLUMNS)
        )

    def _reply(self, action: Callable[[], Message]) -> None:
        """As on the control socket, a refusal is a reply like any other."""
        try:
            reply = {"ok": True, **action()}
        except (EtaloopError, OSError) as error:
            reply = {"ok": False, "error": str(error)}
        reply["stops"] = self.server.commands.stops
        self._send(HTTPStatus.OK, "application/json", json.dumps(reply, separators=(",", ":")).encode())

    def _refuse(self, status: HTTPStatus, why: str) -> None:
        self.close_connection = True
        self._send(status, "text/plain", why.encode())
        # Closing with the request unread would reset the connection, and the reason would be lost.
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_WR)
            self.connection.settimeout(_LINGER)
            deadline = time.monotonic() + _LINGER
            while self.connection.recv(2**16) and time.monotonic() < deadline:
                pass

    def _send(self, status: HTTPStatus, kind: str, content: bytes) -> None:
        self.send_response(status)
        headers = HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(content))}
        for name, value in (headers | ({"Connection": "close"} if self.close_connection else {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)
