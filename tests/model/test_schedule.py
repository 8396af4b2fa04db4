import contextlib
import json
import random
from dataclasses import replace

import numpy as np
import pytest

from controller import api
from controller.core.controller import Controller
from controller.model.gain import at_level, same_law
from controller.model.gain_file import gain_from_dict, gain_to_dict
from controller.model.range_model import Term
from protocol.errors import BadInput
from tests.support.fuzz import ATOMS, damaged, junk
from tests.support.range_models import plant_of, range_gain, range_model

KINDS = [(1, 0), (1, 1), (1, 3), (2, 0), (2, 2)]


def with_schedule(**changes):
    """Each key is the schedule's, or else that of the plant's tables."""
    data = gain_to_dict(range_gain())
    for key, value in changes.items():
        (data["schedule"] if key in data["schedule"] else data["plant"]["tables"])[key] = value
    return data


@pytest.mark.parametrize("level", [5.0, 33.3, 80.0])
@pytest.mark.parametrize("kind", KINDS)
def test_a_schedule_survives_the_file_exactly(tmp_path, kind, level):
    gain = at_level(range_gain(*kind), np.full(kind[0], level))
    api.save_gain(gain, tmp_path / "gain.json")
    back = api.load_gain(tmp_path / "gain.json")
    assert (
        back.schedule and same_law(back, gain) and back.schedule.tables.paired == gain.schedule.tables.paired
    )
    assert gain_to_dict(back) == gain_to_dict(gain)


def test_an_edit_of_k_counts_and_drops_the_schedule():
    gain = range_gain()
    back = gain_from_dict(gain_to_dict(replace(gain, K=1.001 * gain.K)))
    assert back.schedule is None and np.array_equal(back.K, 1.001 * gain.K)


@pytest.mark.parametrize("key", ["u0", "G1", "G2"])
def test_an_edit_of_what_follows_from_the_schedule_is_refused(key):
    edited = gain_to_dict(replace(range_gain(), **{key: 1.05 * getattr(range_gain(), key)}))
    with pytest.raises(BadInput, match="take the key `schedule` out"):
        gain_from_dict(edited)
    assert np.array_equal(getattr(gain_from_dict(edited | {"schedule": None}), key), edited[key])


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_an_edit_of_y0_moves_the_gain_and_keeps_its_schedule(kind, digits):
    for saved, edited in np.random.default_rng(0).uniform(15, 65, (5, 2, kind[0])):
        text = json.dumps(gain_to_dict(at_level(range_gain(*kind), saved)) | {"y0": edited.tolist()})
        back = gain_from_dict(json.loads(text, parse_float=lambda x: float(f"{float(x):.{digits}g}")))
        wanted = at_level(range_gain(*kind), edited)
        assert back.schedule and back.y0 == pytest.approx(edited, rel=1e-5)
        assert back.u0 == pytest.approx(wanted.u0, rel=1e-3) and pytest.approx(wanted.K, rel=1e-3) == back.K


def test_k_alone_or_no_plant_means_a_linear_controller():
    gain = range_gain()
    assert gain_from_dict({"K": (2 * gain.K).tolist()}, gain).schedule is None
    assert gain_from_dict(gain_to_dict(gain) | {"plant": None}).schedule is None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [".15g", ".6g", ".6f"])
def test_a_tool_that_rounds_keeps_the_schedule(kind, form):
    text = json.dumps(gain_to_dict(range_gain(*kind)))
    assert gain_from_dict(json.loads(text, parse_float=lambda x: float(f"{float(x):{form}}"))).schedule


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"inputs": [[1.0], [1.0]]}, "inputs must have 2 to"),
        ({"efforts": [[0.0], [1.0]]}, "efforts must have shape"),
        ({"levels": [[float(row)] for row in range(129)]}, "levels must have 2 to"),
        ({"paired": [1]}, "paired must be in whole numbers from 0 to 0"),
        ({"strength": [[0.0]] * 9}, "strength must be above 0"),
        ({"strength": [[1.0]] * 8 + [[1e-300]]}, "strength must be above 0"),
        ({"centre": [1e150]}, "centre"),
        ({"delay": 1.5}, "whole number"),
        ({"delay": True}, "schedule.delay"),
        ({"K": []}, "a list of 9 matrices"),
        ({"rest": None}, "schedule.rest"),
    ],
)
def test_a_damaged_schedule_is_refused_by_name(change, words):
    with pytest.raises(BadInput, match=words):
        gain_from_dict(with_schedule(**change))


def test_a_schedule_that_overflows_does_not_pass_for_its_linear_controller():
    K = np.full_like(range_gain().schedule.K, 1e308).tolist()
    assert gain_from_dict(with_schedule(K=K)).schedule is None


def spoilt_once(rng, value):
    """One leaf or branch is changed, so that the checks behind the first are reached."""
    if isinstance(value, dict):
        key = rng.choice(list(value))
        return value | {key: spoilt_once(rng, value[key])}
    if isinstance(value, list) and rng.random() < 0.9:
        at = rng.randrange(len(value))
        return [*value[:at], *[spoilt_once(rng, value[at])] * rng.choice([1] * 8 + [0, 2]), *value[at + 1 :]]
    return rng.choice([junk(rng), rng.choice(ATOMS), rng.choice([0.0, 1e-300, 1e30, 1e150, -1e308])])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("channels", [1, 2])
def test_fuzzed_schedules_are_refused_or_run(tmp_path, channels):
    rng, path, sound, ran = random.Random(0), tmp_path / "gain.json", gain_to_dict(range_gain(channels)), 0
    for _ in range(1000):
        part = rng.choice(["schedule", "plant"])
        data = json.dumps(sound | {part: spoilt_once(rng, sound[part])}, default=repr).encode()
        path.write_bytes(damaged(rng, data) if rng.random() < 0.1 else data)
        gain = None
        with contextlib.suppress(BadInput):
            gain = api.load_gain(path)
        if gain and gain.schedule:
            ran += 1
            with np.errstate(all="ignore"):  # the tick reports an input that is not finite
                controller = Controller(gain, gain.schedule.state_at_rest(gain.y0))
                for level in np.linspace(10, 70, 13):
                    controller.observe(np.repeat([level / 7, level], channels).data)
    assert 20 < ran < 500


def straightened(gain):
    """`linear_law` takes secants of the input's curve, which are tangents only if that is straight."""
    old = gain.plant.tables
    tables = replace(old, efforts=np.linspace(old.efforts[0], old.efforts[-1], len(old.efforts)))
    return replace(
        gain, schedule=replace(gain.schedule, tables=tables), plant=replace(gain.plant, tables=tables)
    )


def linearised(gain):
    """(G1, G2, K, u0) of the running controller, by central differences about rest at y0."""
    n, schedule = gain.states, gain.schedule
    rest = np.r_[schedule.state_at_rest(gain.y0), gain.plant.rest(gain.y0)[1], gain.y0]

    def after(point):
        controller = Controller(gain, point[:n])
        before = np.array(controller.demand)
        controller.observe(point[n:].data)
        return np.r_[controller.eta, before]

    assert after(rest) == pytest.approx(rest[: n + gain.inputs])
    slopes = np.array([(after(rest + d) - after(rest - d)) / 2e-6 for d in 1e-6 * np.eye(len(rest))]).T
    return slopes[:n, :n], slopes[:n, n:], -slopes[n:, :n], after(rest)[n:]


# Midway between levels and beyond them, where the secant of `holding` stays on one segment.
@pytest.mark.parametrize("level", [(15.0, 27.5), (42.5, 32.5), (57.5, 70.0)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_linear_law_is_the_running_controller_near_rest(kind, level):
    gain = at_level(straightened(range_gain(*kind)), np.array(level[: kind[0]]))
    for found, wanted in zip((gain.G1, gain.G2, gain.K, gain.u0), linearised(gain), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_on_a_smooth_curve_the_secants_are_near_the_tangents(kind):
    gain = at_level(range_gain(*kind), np.full(kind[0], 51.0))
    for found, wanted in zip((gain.G1, gain.G2, gain.K, gain.u0), linearised(gain), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0.02, atol=1e-7)


def test_drawn_plants_spread_as_the_fits_covariance_says():
    model = range_model(delay=1)
    doubt = np.zeros((2, model.a.size + model.b.size + model.curves.terms.size))
    doubt[0, model.a.size], doubt[1, model.a.size + model.b.size + Term.STRENGTH_SLOPE] = 0.001, 0.3
    model = replace(model, doubt=doubt)
    stored = gain_from_dict(gain_to_dict(replace(range_gain(1, 1), plant=plant_of(model)))).plant
    drawn = [levels[-1].A[1, -1] for levels in stored.draw(300)]  # what the input does at the highest level
    exact = [plant_of(one).at(np.array([60.0])).A[1, -1] for one in model.draw(300)]
    assert drawn == pytest.approx(exact, rel=1e-6) and np.std(drawn) > 0.15 * np.mean(drawn)
