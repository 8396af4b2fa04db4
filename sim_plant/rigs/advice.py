"""The commands that put a daemon on a simulated rig."""

import shlex

from protocol.arrays import Array
from sim_plant.rigs.rig import SimRig

_SLOW_PERIOD = 0.1  # seconds; nobody wants to sit through such a rig in real time


def how_to_run(rig: SimRig, place: list[str], host_clock: bool) -> str:
    """`place` holds the flags with which `init` finds the rig."""
    flags = [*place, "--period", f"{rig.period:g}"]
    texts = {"--inputs": rig.input_names, "--outputs": rig.output_names, "--roles": rig.roles}
    for flag, words in texts.items():
        flags += [flag, ",".join(words)] if words else []
    for stem, (low, high) in rig.bounds.items():
        flags += [f"--{stem}-min", _listed(low), f"--{stem}-max", _listed(high)]
    lines = [f"It is {rig.summary}. In another terminal:", f"  etaloop init {shlex.join(flags)}"]
    if rig.start_pid:
        lines[-1] += f" --u0 {rig.start_pid.u0:g}"
        numbers = ", ".join(f"{key} = {value}" for key, value in rig.start_pid.table.items())
        lines.append(f"  # It falls by itself, so add under [learning] in rig.toml: pid = {{{numbers}}}")
    hurry = " --lockstep" if host_clock and rig.period >= _SLOW_PERIOD else ""
    return "\n".join([*lines, f"  etaloop run rig.toml --arm{hurry}"])


def _listed(values: Array) -> str:
    return ",".join(f"{value:g}" for value in (values if len(set(values)) > 1 else values[:1]))
