"""A daemon's status in plain lines."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from controller.client import held_outputs

Line = tuple[str, str]  # a label, and what it says
_SOURCES = {"start": "the start gain", "operator": "the operator's", "gentle": "a gentler one, after a swing"}
_GUARDS = {
    "model": "on, by the model",
    "response_time": "on, by limits.response_time",
    "default": "on, by default times until there is a model",
    "off": "off, as limits.response_time is inf",
    "none": "NONE: the rig is unguarded",
}


def _number(value: float | None) -> str:
    return "?" if value is None else f"{value:.5g}"


def _signals(channels: list[dict[str, str]], values: list[Any] | None) -> str:
    pairs = zip(channels, values or [None] * len(channels), strict=True)
    return ", ".join(f"{c['name']} = {_number(value)} {c['unit']}".rstrip() for c, value in pairs)


def _gain(gain: dict[str, Any], state: str) -> str:
    if gain["source"] == "none":
        return "none yet" if state in ("exploring", "learning") else "none: no feedback"
    facts = [_SOURCES.get(gain["source"], gain["source"])]
    facts += filter(None, [gain["grade"], f"{gain['states']} states"])
    facts += [
        f"{name.replace('_', ' ')} {gain['evidence'][name]}"
        for name in ("method", "order", "dead_time")
        if name in gain["evidence"]
    ]
    return ", ".join(facts) + ("" if gain["tick"] is None else f", since tick {gain['tick']}")


def _counter(name: str, value: int) -> str:
    words = name.replace("_", " ")
    return f"{words.removesuffix(' us')} {value} µs" if name.endswith("_us") else f"{value} {words}"


def _timing(timing: dict[str, Any]) -> Iterator[Line]:
    for name in ("lateness", "turnaround"):
        if spread := timing[f"{name}_us"]:
            yield name, "median {p50:.4g} µs, p99 {p99:.5g} µs, max {max:.6g} µs".format(**spread)
    yield "real time", f"{', '.join(timing['realtime']['obtained']) or 'none'}; {timing['overruns']} overruns"
    for missing in timing["realtime"]["missing"]:
        yield "missing", missing


def _progress(learning: dict[str, Any]) -> str:
    if "levels" not in learning:
        samples = f"{learning['samples']} of at most {learning['budget_samples']} samples"
        return f"{samples}, rank {learning['rank']} of {learning['rank_needed']}"
    if (left := learning["seconds_left"]) is None:
        return "probing, before the first level"
    return f"level {learning['level']} of {learning['levels']}, about {timedelta(seconds=round(left))} left"


def _setpoint(status: dict[str, Any]) -> Iterator[Line]:
    goal, now = (_signals(held_outputs(status), status[key]) for key in ("setpoint", "reference"))
    if profile := status["profile"]:
        done, whole = (timedelta(seconds=round(profile[key])) for key in ("elapsed", "duration"))
        lap = f", round {profile['round']}" if profile["repeat"] else ""
        yield "setpoint", now
        yield "profile", f"{profile['progress']:.0%}: {done} of {whole}{lap}"
    elif status["setpoint"]:
        on_the_way = status["state"] == "regulating" and status["reference"] and now != goal
        yield "setpoint", f"{goal}, now at {now}" if on_the_way else goal


def span(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds < 100 else str(timedelta(seconds=round(seconds)))


def sweep_text(sweep: dict[str, Any]) -> str:
    if sweep["state"] == "running":
        return f"{sweep['progress']:.0%}, {span(sweep['seconds_left'])} left"
    return str(sweep["message"])


def preview_lines(reply: dict[str, Any]) -> Iterator[str]:
    """The first output's step and load, for the new gain and the running one."""
    yield f"{'':<8}  90 % of a step  overshoot  load error  peak sensitivity  input noise"
    for name, one in (("new", reply["preview"]), ("running", reply["running"])):
        if one:
            rise = "never" if one["rise_time"][0] is None else f"{one['rise_time'][0]:.3g} s"
            yield (
                f"{name:<8} {rise:>15} {one['overshoot'][0]:>10.0%} {one['load_error'][0]:>11.3g} "
                f"{one['sensitivity_peak']:>17.2f} {one['input_noise'][0]:>12.3g}"
            )


def status_lines(status: dict[str, Any]) -> Iterator[Line]:
    """The most urgent first."""
    yield "state", f"{status['state']} at tick {status['tick']}, period {status['period']:g} s"
    if status["fault"]:
        yield "fault", status["fault"]
        yield "", "Mend the cause, then `etaloop ctl reset`. Go on with `arm --resume`, or learn with `arm`."
    if rollback := status.get("rollback"):
        yield "rollback", f"at tick {rollback['tick']}: {rollback['reason']}"
    for finding in status.get("health") or ():
        yield finding["kind"], finding["text"]
    for warning in status["warnings"]:
        yield "warning", warning
    if "gain" not in status:  # no plant has answered yet
        return
    yield "inputs", _signals(status["inputs"], status["u"])
    yield "outputs", _signals(status["outputs"], status["y"])
    yield from _setpoint(status)
    if sweep := status.get("sweep"):
        yield "sweep", sweep_text(sweep)
    if held := status.get("limiting"):
        output, kept = status["outputs"][held["output"]], f"{held['limit']} = {_number(held['value'])}"
        yield "limit", f"held back, to keep {output['name']} within {kept} {output['unit']}".rstrip()
    if rates := status["switches_per_hour"]:
        stepped = [
            (c["name"], rate) for c, rate in zip(status["inputs"], rates, strict=True) if rate is not None
        ]
        yield "switching", ", ".join(f"{name} {rate:,.0f} times an hour" for name, rate in stepped)
    if status.get("health") == []:
        yield "health", "nothing amiss"
    yield "gain", _gain(status["gain"], status["state"])
    yield "fallback", f"the {status['fallback']} gain" if status["fallback"] else "none"
    yield "guard", _GUARDS[status["guard"]]
    if learning := status["learning"]:
        if status["state"] in ("exploring", "learning"):
            yield "progress", f"{learning['progress']:.0%}: {_progress(learning)}"
        yield "learning", learning["message"]
    if adaptation := status.get("adaptation"):
        yield "adaptation", f"{adaptation['updates']} update(s). {adaptation['message']}"
    yield from _timing(status["timing"])
    counters = ", ".join(_counter(name, value) for name, value in status["link"].items())
    yield "link", counters if status["connected"] else f"DOWN; {counters}"
    log = status["log"]
    yield "log", f"{log['path'] or 'none'}" + (f" ({log['dropped']} ticks dropped)" if log["dropped"] else "")
