"""The commands that put a daemon on a simulated rig."""

import shlex

from sim_plant.rigs.rig import SimRig

_SLOW_PERIOD = 0.1  # seconds; nobody wants to sit through such a rig in real time


def how_to_run(rig: SimRig, place: list[str], host_clock: bool) -> str:
    """`place` holds the flags with which `init` finds the rig."""
    flags = [*place, "--period", f"{rig.period:g}"]
    for name, span in (("u", rig.u_limits), ("y", rig.y_limits), ("setpoint", rig.working_range)):
        flags += [f"--{name}-min", f"{span.low:g}", f"--{name}-max", f"{span.high:g}"]
    lines = [f"It is {rig.summary}. In another terminal:", f"  etaloop init {shlex.join(flags)}"]
    if rig.start_pid:
        lines[-1] += f" --u0 {rig.start_pid.u0:g}"
        numbers = ", ".join(f"{key} = {value}" for key, value in rig.start_pid.table.items())
        lines.append(f"  # It falls by itself, so add under [learning] in rig.toml: pid = {{{numbers}}}")
    hurry = " --lockstep" if host_clock and rig.period >= _SLOW_PERIOD else ""
    return "\n".join([*lines, f"  etaloop run rig.toml --arm{hurry}"])
