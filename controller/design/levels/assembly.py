"""Putting feedback and observers together as a schedule, in the plant's own units.

The predictor knows only measured loads, so any other shows in its innovation, which is what the monitor and
the guard expect of any gain. The observer beside it estimates those too, which is the integral action.
"""

from dataclasses import replace

import numpy as np

from controller.design.levels.laws import Feedback
from controller.design.levels.plants import LevelPlants
from controller.model.gain import Gain
from controller.model.plant import Plant
from controller.model.range_model import LoadTerm
from controller.model.schedule import Schedule
from protocol.arrays import Array

LEAK = 1e-9  # of the load, in a tick. No rig shows it, and other tools get a finite DC gain.


def schedule_of(plants: LevelPlants, feedback: Feedback, predictor: Array, observer: Array) -> Schedule:
    """`predictor` and `observer` are Kalman gains. With stacks, K, G1 and G2 are stacks too."""
    plant, tables, roles = plants.plant, plants.plant.tables, plants.plant.roles
    (n, m), p, (gain, trailing, pace, heard) = plant.B.shape, len(plant.C), _measured_loads(plant)
    foresees, h = len(pace) or plant.side_effects.any(), len(tables.leads)
    foreseen, on_their_way = m if foresees else 0, max(plants.delay, 1) * m
    sizes = [n, n, len(plants.C), len(plants.older), len(pace), foreseen, on_their_way]
    states = sum(sizes)
    # Each name is a block of col(η, effort, force, y − centre). `followed` is f of `LoadTerm`, and
    # `expected` the force of the measured loads and the spare inputs' side effects, if those stay.
    predicted, x, load, older, followed, expected, past, effort, force, y = np.split(
        np.eye(states + 2 * m + p), np.cumsum([*sizes, m, m])
    )
    if _is_linear(plant):  # its A may settle by itself, and the force that takes is then held like a curve's
        settling = plant.at_rest[n:] @ np.eye(p)[roles.held]
        coupling = tables.coupling + settling / plants.strength[plants.middle, :, None]
        tables, force = replace(tables, coupling=coupling), force + settling @ y
    d, reading = heard @ y, y[roles.fed_back] / plants.span[:, None]
    followed_next, pushed = followed + pace * (d - followed), force + gain @ d + trailing @ (followed - d)
    driven = plants.by_force @ pushed + plants.by_effort @ (past[-m:] if plants.delay else effort)
    predicted, x = np.vstack([predicted, older]), np.vstack([x, older])
    error, stepped = observer @ (reading - plants.C @ x), plants.unforced @ x + driven + plants.by_load @ load
    rows = (
        (plants.unforced @ predicted + driven)[:n] + predictor[:n] @ (reading - plants.C @ predicted),
        stepped[:n] + error[..., :n, :],
        (1 - LEAK) * load + error[..., len(x) :, :],
        stepped[n:],
        followed_next,
        (gain @ d + trailing @ (followed_next - d) + plant.side_effects @ force)[: len(expected)],
        np.vstack([effort, past[:-m]]),
    )
    update = np.concatenate(
        [np.broadcast_to(part, error.shape[:-2] + part.shape[-2:]) for part in rows], axis=-2
    )
    settled = x - plants.per_load @ load[h:]
    K = feedback.on_state @ settled[:, :states] + feedback.on_efforts @ past[:, :states]
    # An input's row is 0 in the modes in which it rests. A lead has the one from the mode of the leads.
    K = K.reshape(*K.shape[:-3], len(tables.modes), -1, m, states)
    K = K[..., 0, :, :, :] + K[..., 1:, :, :, :].sum(axis=-4) * ~np.isin(range(m), tables.leads)[:, None]
    loads = (np.eye(m)[:, tables.leads] @ load[:h] + (expected if foresees else 0.0))[:, :states]
    rest = _state_at_rest(plants, sizes, gain @ heard, heard)
    return Schedule(tables, K, plants.delay, update[..., :states], update[..., states:], loads, rest)


def _state_at_rest(plants: LevelPlants, sizes: list[int], load_force: Array, heard: Array) -> Array:
    """The schedule's `rest`, block by block."""
    plant, (n, m), p = plants.plant, plants.plant.B.shape, len(plants.plant.C)
    y, steady, force = np.split(np.eye(p + 2 * m), [p, p + m])
    x = plant.at_rest[:n] @ y[plant.roles.held] + (plants.per_effort @ steady + plants.per_force @ force)[:n]
    effort = steady - load_force @ y / plants.strength[plants.middle, :, None]
    expected = (load_force @ y + plant.side_effects @ force)[: sizes[5]]
    loads, past = np.zeros((sizes[2], p + 2 * m)), np.tile(effort, (sizes[6] // m, 1))
    rest = np.vstack([x, x, loads, plants.older @ effort, heard @ y, expected, past])
    return rest if plant.tables.chains else rest[:, :-m]


def _measured_loads(plant: Plant) -> tuple[Array, ...]:
    """(gain, trailing, pace, heard). d = heard·(y − centre) has each load in its spread, for each input."""
    m, loads = plant.B.shape[1], plant.roles.loads if plant.loads is not None else []
    terms = np.zeros((m, 0, len(LoadTerm))) if plant.loads is None else plant.loads
    spread = plant.y_spread[loads]
    gain, trailing, pace = (terms[..., term].ravel() for term in LoadTerm)
    heard = np.tile(np.eye(len(plant.C))[loads] / np.where(spread > 0, spread, 1.0)[:, None], (m, 1))
    summed = np.repeat(np.eye(m), len(loads), axis=1)
    return summed * gain, summed * trailing, pace[:, None], heard


def _is_linear(plant: Plant) -> bool:
    return plant.tables.is_straight and not plant.tables.chains


def gain_of(plant: Plant, schedule: Schedule, setpoint: Array) -> Gain:
    y0 = plant.outputs_at(setpoint)
    C = np.pad(plant.C, ((0, 0), (0, len(schedule.G1) - len(plant.A))))
    kept = None if _is_linear(plant) else schedule
    return Gain(*schedule.linear_law(y0), y0, roles=plant.roles, C=C, schedule=kept, plant=plant)
