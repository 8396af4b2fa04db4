"""`Daemon.step` and `Daemon.record`, against what the plant saw on the wire."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from controller import api, client
from controller.tools import recording
from tests.runtime.rigs import LAG
from tests.support.wire_plant import WirePlant

pytestmark = pytest.mark.slow
PERIOD = 0.005
PID = {
    "limits": {"u_min": [-25.0], "u_max": [25.0], "y_min": [-50.0], "y_max": [50.0], "bad_samples": 2},
    "learning": {"method": "none", "pid": {"kp": 1.0, "ki": 30.0, "setpoint": 1.0}},
}


def regulated(bench, *flags, **options):
    plant, process = WirePlant(bench, **LAG, **options), bench.daemon("--arm", *flags, **PID)
    process.wait_for_state("regulating")
    daemon = api.Daemon(process.endpoint)
    daemon.record(seconds=1)
    return plant, process, daemon


def on_the_wire(plant, response, name):
    rows = plant.column("k").searchsorted(response.tick + np.arange(len(response.t)))
    return plant.column(name)[rows]


@pytest.mark.parametrize("clock", ["host", "plant", "lockstep"])
def test_a_step_begins_at_its_tick_and_has_every_row(bench, clock):
    flags = ["--lockstep"] * (clock == "lockstep")
    plant, process, daemon = regulated(bench, *flags, period=PERIOD if clock == "plant" else None)
    response = daemon.step([2.0], seconds=0.7)
    np.testing.assert_allclose(response.t, PERIOD * np.arange(140))
    for name in ("u", "y"):
        np.testing.assert_array_equal(getattr(response, name), on_the_wire(plant, response, name))
    assert (response.reference == 2).all() and response.settling_time < 0.5 and response.final_error < 1e-3
    process.end()
    run = api.read_run(next(bench.folder.glob("runs/*.mcap")))
    assert run.k[run.setpoint[:, 0] == 2][0] == response.tick


def test_a_record_may_outlast_the_daemons_buffer_and_never_has_a_silent_gap(bench, monkeypatch):
    plant, _, daemon = regulated(bench, "--lockstep", noise=0.01)
    response = daemon.record(seconds=85_000 * PERIOD)
    assert len(response.t) == 85_000
    np.testing.assert_array_equal(response.y, on_the_wire(plant, response, "y"))

    def falling_behind(trace, *rest, rows=recording.trace_rows):
        monkeypatch.undo()
        plant.wait_ticks(90_000, timeout=300)
        return rows(trace, *rest)

    monkeypatch.setattr(recording, "trace_rows", falling_behind)
    with pytest.raises(api.Interrupted, match="rows were lost"):
        daemon.record(seconds=1)


def test_a_bad_sample_is_a_row_of_nan(bench):
    plant, _, daemon = regulated(bench, "--lockstep")
    plant.tamper = lambda sample: [sample | {"y": [np.nan]} if sample["k"] % 50 == 0 else sample]
    response = daemon.step([2.0], seconds=1)
    bad = (response.tick + np.arange(200)) % 50 == 0
    np.testing.assert_array_equal(np.isnan(response.y[:, 0]), bad)
    np.testing.assert_array_equal(response.y[~bad], on_the_wire(plant, response, "y")[~bad])
    assert response.settling_time < 0.5


def test_a_fault_comes_with_its_cause_and_the_rows_so_far(bench):
    plant, _, daemon = regulated(bench, "--lockstep")
    for seconds in (0, -1, np.inf, 1e308, True, "long"):
        with pytest.raises(api.BadInput, match="seconds"):
            daemon.step([3.0], seconds=seconds)
    assert daemon.status()["setpoint"] == [1]
    plant.tamper = lambda sample: [sample | {"y": [99.0]} if sample["y"][0] > 1.9 else sample]
    with pytest.raises(api.Fault, match="99") as caught:
        daemon.step([2.0], seconds=10)
    y = caught.value.response.y[:, 0]
    assert "limit" in caught.value.cause and y[0] == pytest.approx(1) and y[-1] == 99 and len(y) < 100
    with pytest.raises(api.Fault, match="is in a fault"):
        daemon.record(seconds=1)


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (lambda daemon, process: daemon.stop(), "was stopped"),
        (lambda daemon, process: daemon.manual(), "put in manual"),
        (lambda daemon, process: daemon.setpoint([3.0]), "another setpoint"),
        (lambda daemon, process: process.end(signal.SIGKILL), "no daemon"),
        (lambda daemon, process: process.popen.send_signal(signal.SIGSTOP), "daemon"),
    ],
)
def test_whatever_cuts_a_step_short_is_named(bench, monkeypatch, mishap, words):
    plant, process, daemon = regulated(bench)
    for module in (client, recording):
        monkeypatch.setattr(module, "SILENCE", 2.0)
    with ThreadPoolExecutor() as pool:
        stepping = pool.submit(daemon.step, [2.0], seconds=60)
        process.wait_until(lambda status: status["setpoint"] == [2])
        plant.wait_ticks(100)
        mishap(daemon, process)
        error = stepping.exception()
    assert type(error) is api.Interrupted and words in str(error)
    assert len(error.response.t) > 0 and (error.response.reference == 2).all()


def test_a_plant_that_stands_still_is_not_awaited_for_ever(bench, monkeypatch):
    plant, _, daemon = regulated(bench, "--lockstep")
    monkeypatch.setattr(client, "SILENCE", 1.0)
    plant.tamper = lambda sample: []
    with pytest.raises(api.Interrupted, match="no sample has come"):
        daemon.record(seconds=60)
    plant.tamper = lambda sample: [sample]
