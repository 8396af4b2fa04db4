"""`etaloop ui`: set a rig up, and watch and drive its daemon, from a browser."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Option

from controller.cli.options import DaemonKey, Endpoint, RigPath, SecretKey
from protocol.platforms import is_linux

Port = Annotated[int, Option(help="The page's port on 127.0.0.1; 0 is any free one.", min=0, max=65535)]
NoBrowser = Annotated[bool, Option("--no-browser", help="Only print the page's address.")]


def command(
    endpoint: Endpoint = None,
    rig: RigPath = None,
    secret_key: SecretKey = None,
    daemon_key: DaemonKey = None,
    port: Port = 0,
    no_browser: NoBrowser = False,
) -> None:
    """Set a rig up, watch it and drive it from a browser. Ctrl-C ends only what the page has started."""
    from controller.client import Connection
    from controller.ui.follower import Follower
    from controller.ui.server import serve_page

    follower = Follower(Connection(endpoint, rig, secret_key, daemon_key))
    note = "Ctrl-C ends the page. The rig goes on as it is."
    if endpoint or not is_linux():
        return serve_page(follower, port, not no_browser, note)
    from controller.tools.page_setup import PageSetup

    setup = PageSetup(rig or Path("rig.toml"), follower)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        return serve_page(follower, port, not no_browser, note, setup)
    finally:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: None)  # a second Ctrl-C must not cut the stop short
        setup.close()
