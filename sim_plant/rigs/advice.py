"""The commands that put a daemon on a simulated rig."""

import shlex

from sim_plant.rigs.rig import SimRig

_SLOW_PERIOD = 0.1  # seconds; nobody wants to sit through such a rig in real time


def init_flags(rig: SimRig) -> list[str]:
    """What `etaloop init` must be told, apart from where the rig is."""
    flags = ["--period", f"{rig.period:g}"]
    for name, span in (("u", rig.u_limits), ("y", rig.y_limits), ("setpoint", rig.working_range)):
        flags += [f"--{name}-min", f"{span.low:g}", f"--{name}-max", f"{span.high:g}"]
    return flags + (["--u0", f"{rig.start_pid.u0:g}"] if rig.start_pid else [])


def how_to_run(rig: SimRig, place: list[str], host_clock: bool) -> str:
    """`place` holds the flags with which `init` finds the rig."""
    lines = [
        f"It is {rig.summary}. In another terminal:",
        f"  etaloop init {shlex.join([*place, *init_flags(rig)])}",
    ]
    if rig.start_pid:
        numbers = ", ".join(f"{key} = {value}" for key, value in rig.start_pid.table.items())
        lines.append(f"  # It falls by itself, so add under [learning] in rig.toml: pid = {{{numbers}}}")
    hurry = " --lockstep" if host_clock and rig.period >= _SLOW_PERIOD else ""
    return "\n".join([*lines, f"  etaloop run rig.toml --arm{hurry}"])
