"""Putting feedback and observers together as a schedule, in the plant's own units.

The predictor knows only measured loads, so any other shows in its innovation, which is what the monitor and
the guard expect of any gain. The observer beside it estimates those too, which is the integral action.
"""

import numpy as np
from scipy.linalg import block_diag

from controller.design.levels.laws import Feedback
from controller.design.levels.plants import LevelPlants
from controller.model.gain import Gain
from controller.model.plant import Plant
from controller.model.range_model import LoadTerm
from controller.model.schedule import Schedule
from protocol.arrays import Array

LEAK = (
    1e-9  # of the load, in a tick. No rig shows it, and other tools get a finite DC gain for the controller.
)


def schedule_of(plants: LevelPlants, feedback: Feedback, predictor: Array, observer: Array) -> Schedule:
    """`predictor` and `observer` are Kalman gains. With stacks, K, G1 and G2 are stacks too."""
    plant, held = plants.plant, plants.plant.roles.held
    (n, m), p, (gain, trailing, pace, heard) = plant.B.shape, len(plant.C), _measured_loads(plant)
    sizes = [n, n, m, len(pace), m if len(pace) else 0, max(plants.delay, 1) * m]
    states = sum(sizes)
    # Each name is a block of col(η, effort, force, y − centre). `followed` is f of `LoadTerm`, and
    # `expected` the measured loads' force if they stay as they are.
    predicted, x, load, followed, expected, past, effort, force, y = np.split(
        np.eye(states + 2 * m + p), np.cumsum([*sizes, m, m])
    )
    d, reading = heard @ y, y[held] / plants.span[:, None]
    followed_next, pushed = followed + pace * (d - followed), force + gain @ d + trailing @ (followed - d)
    error = observer @ (reading - plants.C @ x)
    rows = (
        plant.A @ predicted + plant.B @ pushed + predictor @ (reading - plants.C @ predicted),
        plant.A @ x + plant.B @ (pushed + load) + error[..., :n, :],
        (1 - LEAK) * load + error[..., n:, :],
        followed_next,
        (gain @ d + trailing @ (followed_next - d))[: len(expected)],
        np.vstack([effort, past[:-m]]),
    )
    update = np.concatenate(
        [np.broadcast_to(part, error.shape[:-2] + part.shape[-2:]) for part in rows], axis=-2
    )
    at_level, steady = plant.at_rest[:n] @ np.eye(p)[held], gain @ heard
    resting = np.vstack([at_level, at_level, np.zeros((m, p)), heard, steady[: len(expected)]])
    rest = block_diag(resting, np.tile(np.eye(m), (len(past) // m, 1)))
    rest[len(resting) :, :p] = np.tile(-steady / plants.strength[plants.middle, :, None], (len(past) // m, 1))
    K = feedback.on_state @ x[:, :states] + feedback.on_efforts @ past[:, :states]
    loads = (load + expected if len(pace) else load)[:, :states]
    return Schedule(plant.tables, K, plants.delay, update[..., :states], update[..., states:], loads, rest)


def _measured_loads(plant: Plant) -> tuple[Array, ...]:
    """(gain, trailing, pace, heard). d = heard·(y − centre) has each load in its spread, for each input."""
    m, loads = plant.B.shape[1], plant.roles.loads if plant.loads is not None else []
    terms, spread = (
        np.zeros((m, 0, len(LoadTerm))) if plant.loads is None else plant.loads,
        plant.y_spread[loads],
    )
    gain, trailing, pace = (terms[..., term].ravel() for term in LoadTerm)
    heard = np.tile(np.eye(len(plant.C))[loads] / np.where(spread > 0, spread, 1.0)[:, None], (m, 1))
    summed = np.repeat(np.eye(m), len(loads), axis=1)
    return summed * gain, summed * trailing, pace[:, None], heard


def gain_of(plant: Plant, schedule: Schedule, setpoint: Array) -> Gain:
    """A linear plant needs no schedule."""
    y0 = plant.tables.centre.copy()
    y0[plant.roles.held] = setpoint
    C = np.pad(plant.C, ((0, 0), (0, len(schedule.G1) - len(plant.A))))
    kept = None if plant.tables.is_straight else schedule
    return Gain(*schedule.linear_law(y0), y0, roles=plant.roles, C=C, schedule=kept, plant=plant)
