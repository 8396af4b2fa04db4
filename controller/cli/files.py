"""`etaloop files`: write out the files that come with etaloop."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    folder: Annotated[Path, Argument(help="The folder to fill. The manual calls it deploy.", readable=False)],
    force: Annotated[bool, Option("--force", help="Overwrite files that differ from etaloop's.")] = False,
) -> None:
    """Write out the firmware, the example rigs, the systemd unit and the udev rule."""
    from controller.tools.deploy_files import write_files

    written = write_files(folder, force)
    for path in written:
        print(path)
    print(f"Wrote {len(written)} file(s)." if written else f"{folder} already has every file.")
