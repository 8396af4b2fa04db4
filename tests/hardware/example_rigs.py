"""Running the daemon on the example rig files."""

import tomllib

from tests.hardware.toolchain import LIBRARY


def start_daemon(bench, example, port, *flags, period=None, **plant_keys):
    """`etaloop run` on deploy/EXAMPLE.toml, with its port changed and its excitation seeded."""
    rig = tomllib.loads((LIBRARY.parents[1] / f"{example}.toml").read_text())
    rig["plant"] |= {"port": port, **plant_keys}
    rig["period"] = period or rig["period"]
    rig["excitation"]["seed"] = 1
    return bench.daemon(*flags, **rig)
