"""Files as released versions stored them. They must open, whole, for ever: never write them again."""

import json
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

from controller import api
from controller.linalg import frequency_response
from controller.model.gain import same_law
from controller.model.gain_file import gain_from_dict

LOG = Path(__file__).with_name("run-format-1.mcap")  # a run of `etaloop demo`


def test_a_format_1_run_log_opens_whole_with_its_gains():
    run = api.read_run(LOG)
    assert (run.complete, run.period, run.inputs, run.outputs) == (
        True,
        0.05,
        ["elevator"],
        ["angle of attack"],
    )
    assert run.k.tolist() == list(range(129))
    assert (run.y[-1].tolist(), run.setpoint[-1].tolist()) == ([0.09952817695875116], [0.1])
    assert [(k, gain.states, gain.grade) for k, gain in run.gains] == [
        (0, 9, None),
        (56, 9, "firm"),
        (58, 9, None),
        (58, 9, "firm"),
        (58, 13, "firm"),
    ]
    assert run.gains[1][1].evidence["method"] == "si"


def each_file(pattern):
    paths = sorted(LOG.parent.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=[str(path.relative_to(LOG.parent)) for path in paths])


def assert_is_the_stored(gain, stored):
    for key in ("G1", "G2", "K", "u0", "y0"):
        np.testing.assert_allclose(getattr(gain, key), stored[key], rtol=1e-9, atol=1e-12, err_msg=key)
    assert (gain.period, gain.grade) == (stored.get("period"), stored.get("grade"))
    # A survey's model is checked by what it does, in test_gains.py.
    shown = {key: value for key, value in stored.get("evidence", {}).items() if key != "model"}
    assert {key: gain.evidence.get(key) for key in shown} == shown


@each_file("*/*.json")
def test_a_gain_file_opens_whole(path):
    assert_is_the_stored(api.load_gain(path), json.loads(path.read_text()))


@each_file("**/*.mcap")
def test_a_run_log_holds_what_the_mcap_package_reads(path):
    with path.open("rb") as file:
        messages = [(topic.topic, json.loads(m.data)) for _, topic, m in make_reader(file).iter_messages()]
    ticks, gains = ([body for topic, body in messages if topic == name] for name in ("/tick", "/gain"))
    run = api.read_run(path)
    assert run.complete
    for key in ("k", "state", "u", "y", "xi"):
        assert getattr(run, key).tolist() == [tick[key] for tick in ticks], key
    np.testing.assert_array_equal(run.setpoint, [tick["setpoint"] or [np.nan] for tick in ticks])
    assert [k for k, _ in run.gains] == [stored["k"] for stored in gains]
    for (_, gain), stored in zip(run.gains, gains, strict=True):
        assert_is_the_stored(gain, stored["gain"])


@pytest.mark.slow
@each_file("**/*.mcap")
def test_a_run_log_gives_its_report_and_its_last_gain(bench, path):
    report = bench.run("report", path, "--out", "report.html")
    assert report.returncode == 0 and "firm gain" in report.stdout, report
    surveyed = path.parent.name == "f0a144f"
    assert ("Working range" in (bench.folder / "report.html").read_text()) == surveyed
    assert bench.run("export", path, "--out", "gain.json").returncode == 0
    last = api.read_run(path).gains[-1][1]
    np.testing.assert_allclose(api.load_gain(bench.folder / "gain.json").K, last.K, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["kettle", "twin-heaters"])
@pytest.mark.parametrize("model", [None, 1, {"fit": {}}])
def test_a_surveyed_gain_whose_model_is_damaged_keeps_its_range_and_its_dynamics(name, model):
    stored = json.loads((LOG.parent / f"f0a144f/{name}.json").read_text())
    whole, bare = gain_from_dict(stored), gain_from_dict(stored | {"evidence": {"model": model}})
    assert same_law(whole, bare) and bare.plant.doubt is None
    np.testing.assert_allclose(bare.plant.zone, whole.plant.zone)
    ours, theirs = (
        frequency_response(*gain.plant.at(gain.y0), np.exp([0.01j, 0.3j])) for gain in (bare, whole)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
