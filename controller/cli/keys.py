"""`etaloop keys`: make a CURVE key pair."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument

from protocol.errors import BadInput


def command(
    name: Annotated[Path, Argument(help="Writes NAME.key and NAME.key_secret.", readable=False)],
) -> None:
    """Make a key pair, for a control socket or a plant beyond loopback."""
    import zmq.auth

    for path in (Path(f"{name}.key"), Path(f"{name}.key_secret")):
        if os.path.lexists(path):
            raise BadInput(f"{path} exists, and a key is never overwritten. Choose another name.")
    try:
        name.parent.mkdir(parents=True, exist_ok=True)
        os.umask(0o077)
        public, secret = zmq.auth.create_certificates(name.parent, name.name)
        os.chmod(public, 0o644)
    except OSError as error:
        raise BadInput(f"cannot write the keys for {name}: {error.strerror}") from None
    print(f"{public}: give this to the other side\n{secret}: keep this to yourself")
