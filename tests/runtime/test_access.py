"""Who may command the daemon, and what bad bytes can do to it."""

import random

import msgpack
import pytest

from tests.runtime.rigs import LAG, PUSH, SAFE, pushing, write_gain
from tests.support.fuzz import damaged, mutated
from tests.support.processes import free_endpoint, wait_for
from tests.support.wire_plant import WirePlant


def test_only_an_allowed_key_can_command(bench):
    for name in ("daemon", "operator", "stranger"):
        assert bench.run("keys", name).returncode == 0
    assert (bench.folder / "daemon.key_secret").stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in bench.run("keys", "daemon").stderr
    plant, endpoint = WirePlant(bench, **LAG), free_endpoint()
    control = {"endpoint": endpoint, "secret_key": "daemon.key_secret", "allowed_clients": ["operator.key"]}
    bench.daemon(control=control, learning={"method": "none", "start_gain": write_gain(bench, PUSH)})

    def ctl(name, command):
        keys = ["--secret-key", f"{name}.key_secret", "--daemon-key", "daemon.key"] if name else []
        return bench.run("ctl", "--endpoint", endpoint, *keys, command)

    plant.wait_ticks(1)
    for name in (None, "stranger"):
        result = ctl(name, "arm")
        assert (result.returncode, "key" in result.stderr) == (1, True), result.stderr
    assert not plant.column("asked").any()
    assert ctl("operator", "arm").returncode == 0
    plant.wait_until_driven()


@pytest.mark.slow
def test_the_plant_link_can_be_encrypted(bench):
    for name in ("daemon", "plant"):
        bench.run("keys", name)
    bench.plant("aircraft", "--secret-key", "plant.key_secret", "--allow", "daemon.key")
    intruder = bench.run("init", "x.toml", "--endpoint", bench.plant_endpoint, "--u-min=-1", "--u-max=1")
    assert "no plant answered" in intruder.stderr
    daemon = bench.daemon(plant={"secret_key": "daemon.key_secret", "plant_key": "plant.key"})
    assert daemon.wait_ticks(10)["state"] == "idle"


@pytest.mark.slow
def test_a_socket_never_replaces_a_file_and_is_for_its_owner_alone(bench):
    (bench.folder / "notes.txt").write_text("keep")
    result = bench.run("run", bench.write_rig(control={"endpoint": "ipc://notes.txt"}))
    assert (result.returncode, (bench.folder / "notes.txt").read_text()) == (1, "keep")
    (bench.folder / "sockets").mkdir(mode=0o755)
    assert "chmod 700" in bench.run("run", bench.write_rig(control={})).stderr
    pushing(bench)
    assert not (bench.folder / "rig.sock").stat().st_mode & 0o077


def assert_survived(plant, daemon):
    assert abs(plant.column("asked")).max() <= 25
    assert daemon.end() == 0
    assert "Warning" not in daemon.output
    wait_for(lambda: plant.u == SAFE)


@pytest.mark.slow
def test_fuzzed_control_requests(bench):
    plant, daemon = pushing(bench, period=0.002)
    loop, rng = daemon.status()["processes"]["loop"], random.Random(0)
    predictor = {
        "C": [[1.0]],
        "innovation": [[0.01]],
        "u_spread": [1.0],
        "y_spread": [1.0],
        "integral_rate": 0.01,
    }
    requests = [
        *[{"command": "set_gain", "gain": PUSH | {"predictor": predictor}, "force": True, "blend": 2}] * 4,
        {"command": "set_gain", "gain": PUSH | {"evidence": {"a": [1.0]}, "period": 0.002}},
        *[{"command": "setpoint", "y": [1.0]}] * 2,
        {"command": "trace", "samples": 10},
        *(
            {"command": name}
            for name in ("status", "arm", "arm", "stop", "reset", "reset", "rollback", "get_gain")
        ),
        {"command": "arm", "resume": True},
        {"command": "relearn"},
    ]
    accepted = 0
    for _ in range(2000):
        frame = msgpack.packb(mutated(rng, rng.choice(requests)))
        reply = daemon.raw(damaged(rng, frame) if rng.random() < 0.1 else frame)
        assert reply["ok"] or reply["error"]
        accepted += reply["ok"]
    assert 300 < accepted < 1700
    assert daemon.status()["processes"]["loop"] == loop
    assert_survived(plant, daemon)


def test_fuzzed_plant_messages(bench):
    plant, daemon = pushing(bench, period=0.002, plant={"timeout": 1.0})
    loop, rng, faults = daemon.status()["processes"]["loop"], random.Random(0), 0
    plant.tamper = lambda s: [damaged(rng, msgpack.packb(s)) if rng.random() < 0.1 else mutated(rng, s), s]
    while faults < 100:
        daemon.wait_for_state("fault")
        faults += 1
        daemon.ask("reset")
        daemon.ask("arm")
    plant.tamper = lambda sample: [sample]
    wait_for(lambda: daemon.ask("stop") and daemon.ask("reset")["ok"] and daemon.ask("stop")["connected"])
    assert daemon.status()["processes"]["loop"] == loop
    assert_survived(plant, daemon)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{"version": 2}, {"inputs": 0}, {"outputs": "1"}, {"clock": "moon"}, {"clock": "plant"}]
)
def test_a_bad_hello_is_named(bench, change):
    plant = WirePlant(bench, **LAG)
    plant.hello |= change
    result = bench.run("run", bench.write_rig())
    assert (result.returncode, next(iter(change)) in result.stderr) == (1, True), result.stderr
