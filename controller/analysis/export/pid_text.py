"""An exported PID as a file, and in a few plain lines."""

import json
from typing import Any

import numpy as np

from protocol.roles import Roles

FORM = "u = kp*(b*r - y) + ki*integral(r - y) - kd*dy/dt, with dy/dt through a first-order filter"
STEPS = (
    "at the start: smooth = y; integral = bias + kp*(1 - setpoint_weight)*y",
    "rate = (y - smooth)/(derivative_filter + period)",
    "smooth += period*rate",
    "integral += period*ki*(r - y)",
    "v = kp*(setpoint_weight*r - y) + integral - kd*rate",
    "u = min(max(v, u_min), u_max)",
    "integral += (u - v)*period/tracking_time",
    "u is applied one period after y was read",
)
_LEFT_OUT = {
    "free": "is not fed back",
    "disturbance": "is a measured load, and is not fed forward",
    "monitor": "is only monitored",
}

_AS_GOOD_AS_UNLIMITED = 100.0  # a factor in gain


def pid_file(numbers: dict[str, Any], roles: Roles) -> str:
    """JSON, one key to a line."""
    content = numbers | {
        "left_out": [j for j in range(len(roles.names)) if j not in roles.held],
        "form": f"parallel, in seconds: {FORM}; b is setpoint_weight",
        "algorithm": STEPS,
        "rig_file": _start_gain(numbers, roles),
    }
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _start_gain(numbers: dict[str, Any], roles: Roles) -> str:
    """The lines for `[learning]`. A plain list there pairs in order, so crossed loops need rows."""
    outputs, table = numbers["output"], {}
    for key in ("kp", "ki", "kd"):
        rows = np.array(numbers[key])[:, None] * np.eye(len(roles.names))[outputs] + 0.0
        table[key] = numbers[key] if outputs == roles.held else rows.tolist()
    table["derivative_filter"] = numbers["derivative_filter"]
    table["setpoint"] = [numbers["setpoint"][outputs.index(j)] for j in roles.held]
    pairs = ", ".join(f"{key} = {value}" for key, value in table.items())
    return f"u0 = {numbers['bias']}\npid = {{{pairs}}}\n"


def pid_summary(numbers: dict[str, Any], roles: Roles) -> list[str]:
    margins, cost = numbers["margins"], numbers["cost"]
    lines = [
        f"{FORM},",
        f"every {numbers['period']:g} s, with derivative_filter = {numbers['derivative_filter']:g} s",
    ]
    for i, j in enumerate(numbers["output"]):
        kp, ki, kd, weight = (numbers[key][i] for key in ("kp", "ki", "kd", "setpoint_weight"))
        low, high = numbers["setpoint_min"][i], numbers["setpoint_max"][i]
        lines += [
            f"input {i + 1} holds output {j + 1} from {low:g} to {high:g}"
            + (", and more input lowers it:" if kp < 0 else ":"),
            f"  kp = {kp:g}, ki = {ki:g}, kd = {kd:g}, setpoint_weight b = {weight:g}",
            f"  in standard form, Kp = {kp:g}, Ti = {kp / ki:.4g} s, Td = {kd / kp:.4g} s",
            f"  {_margins(margins, i)}",
        ]
        if roles.wrap[j]:
            lines.append(f"  the output repeats after {roles.wrap[j]:g}, so unwrap it before the PID")
    for j, role in enumerate(roles.names):
        if role in _LEFT_OUT:
            lines.append(f"output {j + 1} has no loop: it {_LEFT_OUT[role]}")
    check = f"stable at {margins['levels']} levels of" if margins["levels"] > 1 else "stable on"
    check += f" the learned model, with a sensitivity peak of {margins['sensitivity_peak']:.2f}"
    if margins["stable_share"] is not None:
        check += f"; it holds {margins['stable_share']:.0%} of the models that fit the data"
    if not numbers["surveyed"]:
        lines.append(
            "the model is of one operating point: to use the PID far from it, survey a working range"
        )
    return [
        *lines,
        check,
        f"on the model it costs {cost['ratio']:.2f} times as much as the learned gain: {cost['steps']:.2f} "
        f"on steps and {cost['loads']:.2f} on loads",
        f"it overshoots by up to {cost['overshoot']:.0%}, and the learned gain by "
        f"{cost['learned_overshoot']:.0%}",
    ]


def _margins(margins: dict[str, Any], loop: int) -> str:
    wordings = {
        "gain_up": "gain margin {:.1f}",
        "gain_down": "{:.1f} downwards",
        "phase": "phase margin {:.0f}°",
    }
    given = {key: margins[key][loop] for key in wordings}
    if (given["gain_down"] or 0) > _AS_GOOD_AS_UNLIMITED:
        del given["gain_down"]
    return ", ".join(wordings[key].format(value) for key, value in given.items() if value is not None)
