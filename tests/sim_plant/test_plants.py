import control
import msgpack
import numpy as np
import pytest
import zmq

from protocol.errors import BadInput
from sim_plant.models import load_model
from sim_plant.plants import LinearPlant
from tests.support.processes import toml, wait_for

MODEL = {"A": [[0.0, 1.0], [-4.0, -0.5]], "B": [[0.0], [1.0]], "C": [[1.0, 0.0]], "continuous": True}


@pytest.fixture
def plant_of(tmp_path):
    def build(**keys):
        (path := tmp_path / "model.toml").write_text(toml(MODEL | keys))
        return LinearPlant(load_model(path, 0.1))

    return build


def play(plant, inputs):
    return np.array([plant.step([u]) for u in inputs])[:, :, 0].T


def test_a_continuous_model_with_saturation_and_delay_matches_python_control(plant_of):
    u = np.random.default_rng(0).standard_normal(100)
    y, applied = play(plant_of(saturation=[[-0.5, 1.0]], delay=3), u)
    np.testing.assert_array_equal(applied, np.clip(u, -0.5, 1))
    system = control.ss(MODEL["A"], MODEL["B"], MODEL["C"], 0).sample(0.1)
    np.testing.assert_allclose(
        y[3:], control.forced_response(system, inputs=applied).outputs[:-3], atol=1e-12
    )


def test_noise_offset_quantisation_and_disturbance(plant_of):
    y, _ = play(plant_of(sensor_noise=0.2, sensor_offset=3.0, quantisation=0.0625), np.zeros(5000))
    assert (y.mean(), y.std()) == pytest.approx((3, 0.2), abs=0.01)
    assert not (y % 0.0625).any()
    y, applied = play(plant_of(disturbance=1.0), np.zeros(50))
    assert y.any()
    assert not applied.any()


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"B": [[1.0]]}, "B must have shape 2x1"), ({"D": 1}, "D must be zero"), ({"dealy": 1}, "mean delay")],
)
def test_a_bad_model_is_explained(plant_of, keys, words):
    with pytest.raises(BadInput, match=words):
        plant_of(**keys)


@pytest.fixture
def link(bench):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.connect(bench.plant_endpoint)

        def exchange(*messages):
            for message in messages:
                socket.send(msgpack.packb(message))
            return msgpack.unpackb(socket.recv())

        yield exchange


HELLO = {"type": "hello", "version": 1, "period": 0.01, "timeout": 0.3, "u_safe": [-2.0]}


def test_on_the_hosts_clock_each_input_gets_its_sample_and_junk_gets_none(bench, link):
    bench.plant("example1")
    wanted = {"type": "hello", "version": 1, "inputs": 1, "outputs": 1, "clock": "host"}
    assert link(HELLO) == wanted | {"confirms_stop": True}
    assert link({"type": "input", "k": 0, "u": [1.0]}) == {"type": "sample", "k": 0, "y": [10.0], "u": [1.0]}
    junk = [{"type": "input", "k": 1, "u": ["x"]}, {"type": "input"}, 7, {"type": "stop"}]
    assert link(*junk, {"type": "input", "k": 1, "u": [0.0]})["y"] == [12.0]


def test_on_its_own_clock_it_holds_the_newest_input_and_goes_safe_in_silence(bench, link):
    bench.plant("aircraft", "--clock", "plant", "--period", "0.01")
    assert link(HELLO)["period"] == 0.01
    first = link({"type": "input", "k": 0, "u": [1.0]})
    assert (first["k"], first["u"], first["input_k"]) == (0, [1.0], 0)
    assert link()["k"] == 1
    wait_for(lambda: link()["u"] == [-2.0])
    wait_for(lambda: link({"type": "input", "k": 99, "u": [3.0]})["input_k"] == 99)
