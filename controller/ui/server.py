"""The page's web server, on loopback. Each request has a thread, so nothing waits in front of a stop."""

import importlib.util
import json
import os
import secrets
import signal
import socket
import socketserver
import sys
import threading
import time
import webbrowser
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import parse_qsl

from controller.client import Unreachable
from controller.ui.access import HEADERS, Refused, resource_of
from controller.ui.commands import Commands
from controller.ui.files import download, download_stages, follow_profile
from controller.ui.follower import Follower
from protocol.control_messages import MAX_REQUEST_BYTES, Message
from protocol.errors import BadInput, EtaloopError, Refusal

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_OF_UPLOT = ("uPlot.iife.js", "uPlot.min.css")
_MOST_COLUMNS = 4000
_LARGEST = 2**53  # whole number that a page can count to
_LONGEST_FORM = 2**16  # bytes. Parsing holds the interpreter, and so a stop
_LINGER = 1.0  # seconds
_ENDED = "the daemon has ended. Start it again, at the top of the page."


class Setup(Protocol):
    """Leads to a running daemon. Its page is served for as long as it is wanted."""

    @property
    def is_wanted(self) -> bool: ...

    @property
    def ended(self) -> Message | None:
        """How the daemon that it started has ended, unless another has come since."""

    def answer(self, step: str, fields: Message) -> Message: ...


def _page_files() -> dict[str, Path]:
    """Only these are served, so no path can lead elsewhere."""
    package = importlib.util.find_spec("uplot")  # importing it would load IPython
    if package is None or package.origin is None:
        raise Refusal("the page's plots need uplot-python, which is not installed: pip install uplot-python")
    own = {path.name: path for path in (Path(__file__).parent / "page").iterdir() if path.suffix in _TYPES}
    plots = {name: Path(package.origin).parent / "static" / name for name in _OF_UPLOT}
    return own | plots


def _whole(query: dict[str, str], name: str, most: int = _LARGEST) -> int:
    try:
        return min(max(int(query.get(name, "0")), 0), most)
    except ValueError:
        raise BadInput(f"{name} must be a whole number") from None


def _fields(body: bytes) -> Message:
    with suppress(ValueError, RecursionError):
        if len(body) <= _LONGEST_FORM and isinstance(fields := json.loads(body), dict):
            return fields
    raise BadInput(f"the request must be a JSON object of at most {_LONGEST_FORM:,} bytes")


class PageServer(socketserver.ThreadingTCPServer):
    daemon_threads, block_on_close, request_queue_size = True, False, 64
    allow_reuse_address = sys.platform != "win32"  # there it would let another program take the port

    def __init__(self, follower: Follower, port: int, setup: Setup | None) -> None:
        self.follower, self.commands, self.files = follower, Commands(), _page_files()
        self.secret, self.setup = secrets.token_hex(16), setup
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise Refusal(f"cannot listen on port {port}: {error.strerror}. Give another --port.") from None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_address[1]}/{self.secret}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exception(), OSError):  # as when a browser closes
            print(f"warning: a request failed: {error!r}", file=sys.stderr)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", 30, True

    def log_message(self, *_: Any) -> None:
        """Each line would hold the secret."""

    def _serve(self) -> None:
        path, _, query = self.path.partition("?")
        setup = self.server.setup
        try:
            resource = resource_of(path, self.headers, self.server.secret)
            resource = resource or ("setup.html" if setup and setup.is_wanted else "index.html")
            if self.command == "GET" and (file := self.server.files.get(resource)):
                return self._send(HTTPStatus.OK, _TYPES[file.suffix], file.read_bytes())
            reply = {"ok": True, **self._act(resource, dict(parse_qsl(query)))}
        except Refused as refusal:
            return self._refuse(refusal.status, refusal.why)
        except (EtaloopError, OSError) as error:  # as on the control socket, a reply like any other
            has_ended = isinstance(error, Unreachable) and setup and setup.ended
            reply = {"ok": False, "error": _ENDED if has_ended else str(error)}
        reply |= {"stops": self.server.commands.stops, "ended": setup and setup.ended}
        return self._send(
            HTTPStatus.OK, "application/json", json.dumps(reply, separators=(",", ":")).encode()
        )

    do_GET = do_POST = _serve

    def _act(self, resource: str, query: dict[str, str]) -> Message:
        follower, body = self.server.follower, self._body() if self.command == "POST" else b""
        match self.command, resource:
            case "GET", "frame":
                last = _whole(query, "last") if "last" in query else None
                frame = follower.frame(_whole(query, "span"), last, _whole(query, "columns", _MOST_COLUMNS))
                return frame | {"downloads": download_stages()}
            case "POST", "command":
                return self.server.commands.relay(follower.connection, _fields(body), _whole(query, "stops"))
            case "POST", "profile":
                return follow_profile(follower.connection, body, query)
            case "POST", "download":
                return download(follower.connection, query.get("kind", ""))
            case "POST", "setup" if self.server.setup:
                return self.server.setup.answer(query.get("step", ""), _fields(body))
        raise Refused("There is no such page.", HTTPStatus.NOT_FOUND)

    def _body(self) -> bytes:
        length = self.headers.get("Content-Length", "")
        if not (length.isascii() and length.isdecimal()) or "Transfer-Encoding" in self.headers:
            raise Refused("A request must state its length.", HTTPStatus.LENGTH_REQUIRED)
        if (size := float(length)) > MAX_REQUEST_BYTES:
            raise Refused(f"The limit is {MAX_REQUEST_BYTES:,} bytes.", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        with suppress(OSError):
            if len(body := self.rfile.read(int(size))) == size:
                return body
        raise Refused("The request was cut short.", HTTPStatus.BAD_REQUEST)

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


def serve_page(
    follower: Follower, port: int, open_browser: bool, note: str, setup: Setup | None = None
) -> None:
    """The first line of output is the page's address, and `note` follows it."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), PageServer(follower, port, setup) as server:
        trouble = follower.start()
        if setup and setup.is_wanted:
            note = "No daemon runs, so the page offers to start one. Ctrl-C stops a rig that it has started."
        elif trouble:
            note += f"\nWaiting, since {trouble}"
        print(
            f"{server.url}\nOpen that address in a browser. Whoever has it can drive the rig.\n{note}",
            flush=True,
        )
        if open_browser and _has_screen():
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
