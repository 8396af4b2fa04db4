"""`etaloop ui`: watch and drive a running daemon from a browser."""

from typing import Annotated

from typer import Option

from controller.cli.options import DaemonKey, Endpoint, RigPath, SecretKey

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
    """Watch and drive the rig from a browser. Ctrl-C leaves the daemon running."""
    from controller.client import Connection
    from controller.ui.server import serve_page

    note = "Ctrl-C ends the page. The rig goes on as it is."
    serve_page(Connection(endpoint, rig, secret_key, daemon_key), port, not no_browser, note)
