"""An exported PID as a file, and in a few plain lines."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from controller.design.pid_fit.forms import FULL_SCALE
from protocol.roles import Roles

FORM = "u = kp*(r - y) + ki*integral(r - y) - kd*dy/dt, with dy/dt through a first-order filter"
STEPS = (
    "at the start: smooth = y; integral = bias",
    "rate = (y - smooth)/(derivative_filter + period)",
    "smooth += period*rate",
    "integral += period*ki*(r - y)",
    "v = kp*(r - y) + integral - kd*rate",
    "u = min(max(v, u_min), u_max)",
    "integral += (u - v)*period/tracking_time",
    "u is applied one period after y was read",
)
_COMPARED = (
    "on the model it costs {ratio:.2f} times as much as the learned gain: {steps:.2f} on steps and "
    "{loads:.2f} on loads\nit overshoots by up to {overshoot:.0%}, or {worst_overshoot:.0%} in another "
    "common form, and the learned gain by {learned_overshoot:.0%}"
)
_LEFT_OUT = {
    "free": "is not fed back",
    "disturbance": "is a measured load, and is not fed forward",
    "monitor": "is only monitored",
}
_FIRMWARE = {  # what each is called, and the lines that it takes for one loop
    "arduino": (
        "Arduino's PID_v1",
        "PID pid{n}(&input, &output, &setpoint, {kp}, {ki}, {kd}, P_ON_M, {direction});\n"
        "pid{n}.SetSampleTime({ms:.0f}); output = {bias:.0f}; pid{n}.SetMode(AUTOMATIC); // in setup()",
    ),
    "klipper": (
        "Klipper, if the output is in °C",
        "control: pid\npid_Kp: {kp}\npid_Ki: {ki}\npid_Kd: {kd}\nsmooth_time: {smoothing:g}",
    ),
    "marlin": ("Marlin, if the output is in °C", "M301 P{kp} I{ki} D{kd} ; for a bed, M304"),
}


def pid_file(numbers: dict[str, Any], roles: Roles) -> str:
    """JSON, one key to a line."""
    firmware = numbers["firmware"]
    content = numbers | {
        "left_out": [j for j in range(len(roles.names)) if j not in roles.held],
        "form": f"parallel, in seconds: {FORM}",
        "algorithm": STEPS,
        "rig_file": _start_gain(numbers, roles),
        "firmware": {name: fit | {"lines": [*_pasted(name, numbers)]} for name, fit in firmware.items()},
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


def _pasted(name: str, numbers: dict[str, Any]) -> Iterator[str]:
    """For each loop, the text for that firmware."""
    fit = numbers["firmware"][name]
    for i, kp in enumerate(fit.get("kp", [])):
        # G-code has no exponents, and PID_v1 ignores negative numbers.
        terms = {key: np.format_float_positional(abs(fit[key][i]), trim="-") for key in ("kp", "ki", "kd")}
        bias = np.interp(numbers["bias"][i], [numbers["u_min"][i], numbers["u_max"][i]], [0, FULL_SCALE])
        direction, ms = "DIRECT" if kp > 0 else "REVERSE", 1000 * fit["period"]
        yield _FIRMWARE[name][1].format(**fit | terms, n=i + 1, direction=direction, ms=ms, bias=bias)


def firmware_summary(numbers: dict[str, Any]) -> Iterator[str]:
    for name, fit in numbers["firmware"].items():
        if "refusal" in fit:
            yield f"\nno numbers for {name.title()}: {fit['refusal']}"
            continue
        yield (
            f"\nfor {_FIRMWARE[name][0]}: sensitivity peak {fit['sensitivity_peak']:.2f}, cost "
            f"{fit['cost']:.2f}, overshoot up to {fit['overshoot']:.0%}"
        )
        for i, text in enumerate(_pasted(name, numbers)):
            span = f"{numbers['u_min'][i]:g} to {numbers['u_max'][i]:g}"
            full = ", which must be the heater's full power" * (name != "arduino")
            yield f"input {i + 1}, where 0 to {FULL_SCALE} stands for {span}{full}:"
            yield text  # not indented, which Klipper would take for one long value


def pid_summary(numbers: dict[str, Any], roles: Roles) -> Iterator[str]:
    margins, cost = numbers["margins"], numbers["cost"]
    yield f"{FORM},"
    yield f"every {numbers['period']:g} s, with derivative_filter = {numbers['derivative_filter']:g} s"
    for i, j in enumerate(numbers["output"]):
        kp, ki, kd = (numbers[key][i] for key in ("kp", "ki", "kd"))
        low, high = numbers["setpoint_min"][i], numbers["setpoint_max"][i]
        up, down, phase = (margins[key][i] or np.inf for key in ("gain_up", "gain_down", "phase"))
        reverse = ", and more input lowers it" * (kp < 0)
        yield f"input {i + 1} holds output {j + 1} from {low:g} to {high:g}{reverse}:"
        yield f"  kp = {kp:g}, ki = {ki:g}, kd = {kd:g}"
        yield f"  in standard form, Kp = {kp:g}, Ti = {kp / ki:.4g} s, Td = {kd / kp:.4g} s"
        yield f"  gain margin {min(up, down):.2f}, phase margin {phase:.0f}°"
        if roles.wrap[j]:
            yield f"  the output repeats after {roles.wrap[j]:g}, so unwrap it before the PID"
    for j, role in enumerate(roles.names):
        if role in _LEFT_OUT:
            yield f"output {j + 1} has no loop: it {_LEFT_OUT[role]}"
    if not numbers["surveyed"]:
        yield "the model is of one operating point: to use the PID far from it, survey a working range"
    check = f"stable at {margins['levels']} levels of" if margins["levels"] > 1 else "stable on"
    check += f" the learned model, with a sensitivity peak of {margins['sensitivity_peak']:.2f}"
    if margins["stable_share"] is not None:
        check += f"; it holds {margins['stable_share']:.0%} of the models that fit the data"
    yield check
    yield _COMPARED.format(**cost)
    yield from firmware_summary(numbers)
