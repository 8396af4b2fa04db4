"""The releases' gains regulate and tune as they did: today's daemon is played the samples that theirs saw."""

import gzip
import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from controller import api
from tests.released.session import session

GAINS = {f"{path.parent.name}/{path.stem}": path for path in sorted(Path(__file__).parent.glob("*/*.json"))}
SURVEYED = [name for name, path in GAINS.items() if "learned_range" in path.read_text()]
QUICK = "f0a144f/gearmotor"
# cc62aef began every gain at η = 0. Since f0a144f one with a model begins where the plant is, so these are
# compared from the tick by which the start has died away, which is before their first setpoint.
FIRST_TICK = {"cc62aef/auto": 20, "cc62aef/auto-integral": 150}
SAME_INPUT = 1e-6  # of the largest input
SAME_FIGURE = 1e-6  # relative
# The releases designed on the fitted curves, and today's design is on their tables, which the law runs.
SAME_DESIGN = 0.005
SAME_PREVIEW = 0.01


def each(names):
    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=[] if name == QUICK else pytest.mark.slow) for name in names]
    )


def golden(name):
    return json.loads(gzip.decompress(GAINS[name].with_suffix(".golden.gz").read_bytes()))


class Tape:
    """Gives the recorded samples whatever it is asked, so that a difference shows where it begins."""

    def __init__(self, u, y):
        self.inputs, self.outputs, self.asked = len(u[0]), len(y[0]), []
        self._samples = zip(y, u, strict=True)

    def step(self, u):
        self.asked.append(u)
        return next(self._samples)


def play(record, steps, gain, adapt=True):
    """The inputs that the daemon asks for, and its reply to each step."""
    tape = Tape(record["u"], record["y"])
    with session(record["rig"], tape, gain, adapt) as daemon:
        replies = [daemon.run(step["run"]) if "run" in step else daemon.ask(**step["ask"]) for step in steps]
        status = daemon.ask("status")
        assert (status["state"], status["rollback"]) == ("regulating", None), daemon.output
    return np.array(tape.asked), replies


@cache
def played(name):
    record = golden(name)
    return play(record, record["steps"], GAINS[name].read_bytes())


def untuned(steps):
    """The steps before the first `tune`."""
    tunes = [i for i, step in enumerate(steps) if step.get("ask", {}).get("command") == "tune"]
    return steps[: min(tunes, default=None)]


def ticks(steps):
    return sum(step.get("run", 0) for step in steps)


def assert_same_inputs(asked, record, first, last, tolerance=SAME_INPUT):
    then = np.array(record["u"])
    error = np.abs(asked[first:last] - then[first:last]).max(axis=1) / np.abs(then).max()
    (wrong,) = np.nonzero(~(error <= tolerance))
    assert not len(wrong), f"the inputs differ from tick {first + wrong[0]}, by up to {error.max():.2g}"


def assert_holds(now, then, where, share=SAME_FIGURE):
    """All that the release said is still said. Later releases may add keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{where}.{key}", share)
    elif isinstance(then, float | list):
        then = np.array(then, dtype=float)
        tolerance = share * np.abs(np.nan_to_num(then)).max()
        np.testing.assert_allclose(np.array(now, dtype=float), then, rtol=0, atol=tolerance, err_msg=where)
    else:
        assert now == then, where


def assert_same_replies(replies, steps):
    for reply, step in zip(replies, steps, strict=True):
        if "ask" in step:
            assert_holds(reply, step["reply"], str(step["ask"]))


@each(GAINS)
def test_it_regulates_as_it_did(name):
    record, (asked, replies) = golden(name), played(name)
    steps = untuned(record["steps"])
    assert_same_inputs(asked, record, FIRST_TICK.get(name, 0), ticks(steps))
    assert_same_replies(replies[: len(steps)], steps)


@each(SURVEYED)
def test_it_tunes_as_it_did(name):
    record, (asked, replies) = golden(name), played(name)
    steps, rubs = record["steps"], api.load_gain(GAINS[name]).plant.friction.any()
    preview, by_speed, by_weights = (
        i for i, step in enumerate(steps) if step.get("ask", {}).get("command") == "tune"
    )
    for which in ("preview", "running"):
        now, then = replies[preview][which], steps[preview]["reply"][which]
        # The releases gave bounds on the margins, and left friction out of the step and the load.
        assert now["phase_margin"] > then["phase_margin"] and now["gain_margin"] > 0.99 * then["gain_margin"]
        for key in ("sensitivity_peak", "input_noise", *(() if rubs else ("rise_time", "load_error"))):
            assert_holds(now[key], then[key], key, SAME_PREVIEW)
    for i in (by_speed, by_speed + 1, by_weights):
        assert_holds(replies[i], steps[i]["reply"], "by speed", SAME_DESIGN)
    assert_same_inputs(asked, record, ticks(steps[:preview]), ticks(steps[:by_weights]), SAME_DESIGN)
    # Weights fix K. The observer is the tuner's choice, among many that are all but equal.
    assert_holds(
        replies[by_weights + 1]["gain"]["K"], steps[by_weights + 1]["reply"]["gain"]["K"], "K", SAME_DESIGN
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cc62aef/auto", "f0a144f/kettle", "f0a144f/cone-tank-load", "f0a144f/two-tanks"]
)
def test_saving_it_in_todays_format_loses_nothing(name, tmp_path):
    api.save_gain(api.load_gain(GAINS[name]), tmp_path / "gain.json")
    record = golden(name)
    # Adaptation's fallback comes when it is ready, and that tick's input is then summed in another order.
    files = tmp_path / "gain.json", GAINS[name]
    assert np.array_equal(*(play(record, record["steps"], file.read_bytes(), False)[0] for file in files))
