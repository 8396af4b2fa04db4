"""Serving the page until Ctrl-C, and opening it."""

import os
import signal
import sys
import threading
import webbrowser
from contextlib import closing, suppress

from controller.client import Connection
from controller.ui.follower import Follower
from controller.ui.server import PageServer


def serve_page(connection: Connection, port: int, open_browser: bool, note: str) -> None:
    """The first line of output is the page's address, and `note` follows it."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    follower = Follower(connection)
    with suppress(KeyboardInterrupt), closing(follower), PageServer(follower, port) as server:
        trouble = follower.start()
        lines = [server.url, "Open that address in a browser. Whoever has it can drive the rig.", note]
        print("\n".join(lines + ([f"Waiting, since {trouble}"] if trouble else [])), flush=True)
        if open_browser and _has_screen():
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
