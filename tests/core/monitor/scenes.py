"""Things that happen to a regulated plant, and what the monitor and the guard make of them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from controller.core.excitation import ExcitationPlan
from controller.design.closed_loop import loop_matrix
from controller.linalg import spectral_radius
from controller.runtime.ipc.messages import Explore
from controller.runtime.supervisor.modes.commands import set_gain, set_setpoint
from controller.runtime.supervisor.modes.value import Entry
from tests.design.regulated import Plant, aimed, bounds, lqg, spread
from tests.support.offline_loop import OfflineLoop

AFTERMATH = 500  # ticks for which the plant is followed after an alarm
NOISE = 0.02


@dataclass
class Scene:
    """A run. The arrays have a row per tick; `changed` replaces the plant from tick `at` on."""

    plant: Plant
    gain: object
    load: np.ndarray  # added at the plant's input
    misreading: np.ndarray  # added by the sensor
    u_limit: float  # in spreads of the input
    y_limit: float  # in spreads of the output
    limited: bool  # whether the rig has the output limits
    at: int
    changed: Plant | None = None
    frozen: bool = False
    quantum: np.ndarray | None = None
    exploring: bool = False
    setpoints: dict = field(default_factory=dict)  # by tick: (setpoint, ticks of ramp)


class Outcome(NamedTuple):
    reason: str | None  # of the first rollback or fault
    tripped: bool  # a reading crossed its limit first
    tick: int
    crossed: bool = False  # a stable plant's true output passed its limit, then or afterwards
    fault: bool = False  # it ended on the safe input


def play(scene, feedback_fallback=False):
    """With `feedback_fallback` a gentle gain stands by; without, there is only the safe input."""
    gain, (A, B, C), limit = scene.gain, scene.plant, spread(scene.plant)
    limit *= scene.y_limit if scene.limited else np.inf
    first = lqg(scene.plant, effort=30.0) if feedback_fallback else gain
    at_rest = np.zeros((1, gain.inputs + gain.outputs))
    loop = OfflineLoop(first, bounds(gain, scene.u_limit, limit), history=at_rest)
    if feedback_fallback:
        loop.handle(set_gain, Entry(gain, "learned"))
    if scene.exploring:
        plan = ExcitationPlan("sinusoids", np.ones(gain.inputs), (scene.at,))
        loop.active.explore(Explore(plan, 1))
    x, y = np.zeros(len(A)), np.zeros(gain.outputs)
    reason, tripped, end, crossed = None, False, len(scene.load), False
    for k in range(len(scene.load) + AFTERMATH):
        if k >= end + (AFTERMATH if reason or tripped else 0):
            break
        if k == scene.at and scene.changed:
            A, B, C = scene.changed
            x = np.pad(x, (0, len(A) - len(x)))
        if k in scene.setpoints and not loop.alarm:
            loop.handle(set_setpoint, *scene.setpoints[k])
        row, u, true = min(k, len(scene.load) - 1), loop.u, C @ x
        if not (scene.frozen and k > scene.at):
            y = true + scene.misreading[row]
            y = y if scene.quantum is None else np.round(y / scene.quantum) * scene.quantum
        crossed = crossed or (np.abs(true) > limit).any()
        if (np.abs(y) > limit).any() and not loop.fault:
            loop.fault = "past a limit"
            tripped, end = (tripped, end) if reason else (True, k)
        loop.take(u, y)
        if loop.alarm and not (reason or tripped):
            reason, end = loop.alarm, k
        x = A @ x + B @ (u + (scene.load[row] if k < end else 0.0))
    return Outcome(reason, tripped, end, bool(crossed and spectral_radius(A) < 1), bool(loop.fault))


def quiet_scene(rng, plant, gain, ticks, *, limited=True, at=300):
    size = spread(plant)
    load = NOISE * rng.normal(size=(ticks, gain.inputs))
    misreading = NOISE * size * rng.normal(size=(ticks, gain.outputs))
    return Scene(plant, gain, load, misreading, 3 * 10 ** rng.random(), rng.uniform(3, 10), limited, at)


def unstable(scene):
    return spectral_radius(loop_matrix(*scene.changed, scene.gain)) > 1


def _peak(scene, load):
    """The largest output, in spreads, that a load alone causes."""
    (A, B, C), gain = scene.plant, scene.gain
    loop, state, states = loop_matrix(A, B, C, gain), np.zeros(len(A) + gain.states), []
    for row in np.pad(load @ B.T, ((0, 0), (0, gain.states))):
        state = loop @ state + row
        states.append(state)
    return np.abs(np.array(states)[:, : len(A)] @ C.T / spread(scene.plant)).max()


def _disturbed(rng, scene, shape):
    """Add a load that moves an output by 10 to 100 times the noise, and that the inputs can match."""
    load = np.zeros_like(scene.load)
    load[scene.at : scene.at + len(shape)] = shape[: len(load) - scene.at, None] * rng.normal(
        size=load.shape[1]
    )
    size = min(NOISE * 10 ** rng.uniform(1, 2), 0.4 * scene.y_limit) / _peak(scene, load[scene.at :])
    return replace(scene, load=scene.load + load * min(size, scene.u_limit / 3 / np.abs(load).max()))


def _spike(rng, scene):
    misreading = scene.misreading.copy()
    misreading[scene.at, 0] += (
        spread(scene.plant)[0] * rng.uniform(0.3, 0.95) * scene.y_limit * rng.choice([-1, 1])
    )
    return replace(scene, misreading=misreading)


def _reachable(rng, scene):
    A, B, C = scene.plant
    setpoint = C @ np.linalg.solve(1.000001 * np.eye(len(A)) - A, B @ rng.normal(size=B.shape[1]))
    setpoint *= rng.uniform(0.2, 0.6) * scene.y_limit / np.abs(setpoint / spread(scene.plant)).max()
    aimed(scene.gain, setpoint, 0.7 * scene.u_limit)  # refused unless the inputs have room to spare
    return setpoint


def _new_setpoint(rng, scene, moves=lambda setpoint: {0: (setpoint, 0)}):
    """On a plant whose gain is a fifth off."""
    (A, B, C), setpoint = scene.plant, _reachable(rng, scene)
    return replace(
        scene, gain=aimed(scene.gain), setpoints=moves(setpoint), plant=Plant(A, B * rng.uniform(0.8, 1.2), C)
    )


def _streamed(setpoint):
    return {k: (setpoint * np.sin(k / 150), 0) for k in range(10, 1500, 10)}


def _move_under_load(rng, scene):
    loaded = _disturbed(rng, replace(scene, at=5), np.ones(len(scene.load)))
    return replace(loaded, gain=aimed(scene.gain), setpoints={800: (_reachable(rng, scene) / 2, 0)})


def _quantised(rng, scene):
    silent = replace(scene, load=0 * scene.load, misreading=0 * scene.misreading)
    quantum = NOISE * spread(scene.plant) * 10 ** rng.uniform(-1.5, 0.6)
    return replace(_disturbed(rng, silent, np.ones(len(scene.load))), quantum=quantum)


def _periodic_load(rng, scene):
    wave = np.sin(2 * np.pi * np.arange(len(scene.load)) / rng.uniform(20, 400))
    return _disturbed(rng, scene, np.sign(wave) if rng.random() < 0.5 else wave)


def _cancelled_drift(rng, scene):
    ramp = np.linspace(0, 1, len(scene.load))[:, None] * rng.uniform(-1, 1, scene.gain.inputs)
    return replace(scene, gain=aimed(scene.gain), load=scene.load + ramp)


def _dead_time(rng, scene):
    A, B, C = scene.plant
    (n, m), ticks = B.shape, int(rng.integers(1, 20))
    delayed = np.zeros((n + m * ticks,) * 2)
    delayed[:n, :n], delayed[:n, n : n + m], delayed[n:, n:] = A, B, np.eye(m * ticks, k=m)
    into = np.eye(len(delayed))[:, -m:]
    return replace(scene, changed=Plant(delayed, into, np.pad(C, ((0, 0), (0, m * ticks)))))


def _scaled(scene, factor):
    return replace(scene, changed=scene.plant._replace(B=scene.plant.B * factor))


def _moved_poles(rng, scene):
    """Outwards, until the loop grows by 0.1 % to 10 % a tick."""
    wanted, low, high = 1 + 10 ** rng.uniform(-3, -1), 1.0, 10.0
    A, B, C = scene.plant
    for _ in range(30):
        middle = (low + high) / 2
        grows = spectral_radius(loop_matrix(middle * A, B, C, scene.gain)) > wanted
        low, high = (low, middle) if grows else (middle, high)
    return replace(scene, changed=Plant(high * A, B, C))


def _drift(rng, scene):
    """A load that keeps rising, until an output would be at its limit at the end."""
    ramp = np.zeros_like(scene.load)
    ramp[scene.at :] = np.linspace(0, 1, len(ramp) - scene.at)[:, None] * rng.normal(size=ramp.shape[1])
    return replace(scene, load=scene.load + ramp * scene.y_limit / _peak(scene, ramp[scene.at :]))


def _dead_actuator(rng, scene):
    return _scaled(replace(_new_setpoint(rng, scene), plant=scene.plant, at=0), 0.0)


HARMLESS = {
    "setpoint change": _new_setpoint,
    "pulse": lambda rng, scene: _disturbed(rng, scene, np.ones(rng.integers(1, 30))),
    "smooth bump": lambda rng, scene: _disturbed(rng, scene, np.hanning(rng.integers(10, 200))),
    "burst": lambda rng, scene: _disturbed(rng, scene, rng.normal(size=rng.integers(20, 200))),
    "constant load": lambda rng, scene: _disturbed(rng, scene, np.ones(len(scene.load))),
    "sensor spike": _spike,
    "quantised, no noise": _quantised,
    "cancelled drift": _cancelled_drift,
    "exploring": lambda rng, scene: replace(scene, exploring=True),
}
CHANGES = {  # harmful where they make the loop unstable
    "sign flip": lambda rng, scene: _scaled(scene, -1.0),
    "gain x 3 to 10": lambda rng, scene: _scaled(scene, rng.uniform(3, 10)),
    "dead time": _dead_time,
    "moved poles": _moved_poles,
}
FAILURES = {
    "frozen sensor": lambda rng, scene: replace(scene, frozen=True, at=max(scene.at, 100)),
    "dead actuator": _dead_actuator,
    "slow drift": _drift,
}
MOVES = {  # harmless too
    "slow ramp": lambda rng, scene: _new_setpoint(rng, scene, lambda setpoint: {0: (setpoint, 1400)}),
    "streamed setpoints": lambda rng, scene: _new_setpoint(rng, scene, _streamed),
    "move under a load": _move_under_load,
    "periodic load": _periodic_load,
}
