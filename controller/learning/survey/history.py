"""The survey's fit, design and check, on a recording of how the rig has been run."""

from dataclasses import replace

import numpy as np

from controller.core.limits import Limits
from controller.design.levels.tuning import Goal
from controller.design.simulator import law_of, simulate
from controller.learning.excitation import may_be_open_loop
from controller.learning.record import Record
from controller.learning.regression import Terms, find_delays, longest_window, regress
from controller.learning.response import unresponsive_outputs
from controller.learning.survey.brief import Brief, SurveyRecord
from controller.learning.survey.conclusion import concluded, pairs, stable_share
from controller.learning.survey.estimate import Detail, estimate
from controller.learning.survey.free_outputs import whole_plant
from controller.learning.survey.readings import Readings, cleaned
from controller.model.gain import Gain, at_level
from protocol.arrays import Array, plain
from protocol.errors import Refusal

MOST_FITTED, MOST_TESTED, MOST_REPLAYED, FEWEST_ROWS = 40_000, 8_000, 20_000, 100
PARTS = 8  # of a longer recording, which make up the most rows
NEAR = 0.7  # spans from the middle of the range: the rows that the fit goes by
WINDOW = 30  # lags of the long regression, after any dead time
TELLING = 120.0  # of its deviance beyond chance, for each path, that the inputs' past must explain
BY_HAND = 0.02  # of the rows: an input that changes in fewer is not a linear controller's
BY_SCRIPT = 0.5  # the same, where the user says so
# Of the models that fit half of the rows. A gain with curves needs more, since those can absorb a load.
HELD_OF_A_HALF, HELD_WITH_CURVES = 0.75, 0.9
_MORE_STEPS = "Record more changes of the setpoint, up and down, within the working range."
MISSED_MODES = 0.7  # of the model's error: a long regression that does this well has seen more than it can


def surveyed(record: Record, brief: Brief, open_loop: bool) -> Gain:
    """Raises Refusal if no gain is firm. `open_loop` is the user's word that no controller set the inputs."""
    record = _liveliest(record, brief.limits.roles.held, MOST_FITTED)
    readings = cleaned(SurveyRecord(record.u, record.y, joins=record.breaks), brief.units, brief.limits.roles)
    m, h = brief.inputs, readings.y.shape[1]
    rows = np.flatnonzero((np.abs(readings.y) < NEAR).all(axis=1))
    rows = rows[len(rows) // PARTS :]  # arriving from cold is no change of the setpoint
    near = _liveliest(Record(readings.u, readings.y, record.breaks).select(rows), list(range(h)), MOST_TESTED)
    is_enough = min(len(near), readings.trusted.sum()) >= FEWEST_ROWS
    if not (window := is_enough and min(longest_window(near, 3), WINDOW)):
        raise Refusal(f"that takes {FEWEST_ROWS} samples or more in the working range, with few gaps.")
    # What a survey's probes and levels would have shown must come from a regression that assumes less.
    scaled = near.scaled()
    # Under feedback an input's older lags would stand in for the outputs', so all reach equally far back.
    long = regress(scaled, Terms.window([window + max(find_delays(scaled))] * (m + h)))
    told = long.freedom * long.information(long.columns.y, long.columns.past_u, long.columns.past_y)
    open_loop = open_loop and may_be_open_loop(long, scaled.u)
    by_hand = 0 < np.diff(readings.u, axis=0).any(axis=1).mean() < (BY_SCRIPT if open_loop else BY_HAND)
    if told - h * len(long.columns.past_u) > TELLING * m * h:
        if silent := unresponsive_outputs(long, scaled):
            raise Refusal(f"{brief.sensor_name(silent)} hardly follows the inputs.")
    elif not (by_hand or open_loop):
        # Such data show the controller's inverse, and a fit would take that for the plant.
        raise Refusal(f"the inputs only answer the outputs, as under feedback at one setpoint. {_MORE_STEPS}")
    gain = concluded(readings, brief, paired := _pairs(readings, brief), Detail())
    assert gain.plant
    # Under feedback a few unmeasured loads can bend a fit far beyond its own doubt, but not two fits alike.
    needed = HELD_WITH_CURVES if gain.schedule else HELD_OF_A_HALF
    for half in () if by_hand else _halves(readings):
        if (share := _share_held(gain, half, brief, paired)) < needed:
            raise Refusal(
                f"the gain holds only {share:.0%} of the models that fit one half of the data. {_MORE_STEPS}"
            )
    spread = brief.units.span * near.scaling()[1][m:]
    error = np.sqrt(np.diag(gain.plant.innovation)[gain.roles.held]) / spread
    if (np.linalg.norm(long.noise_root(), axis=0) < MISSED_MODES * error).any():
        raise Refusal("the plant has more modes, or more dead times, than a survey's model can hold.")
    _, u, _ = gain.plant.rest(levels := gain.plant.checked_levels[:, gain.roles.held])
    return replace(gain, evidence=gain.evidence | plain({"static_curve": {"y": levels, "u": u}}))


def has_one_way_spares(limits: Limits) -> bool:
    """As a heater and a cooler are. A linear law would run them together, and stall once one is off."""
    one_way = (limits.u_safe == limits.u_min) | (limits.u_safe == limits.u_max)
    return len(one_way) > len(limits.roles.held) and bool(one_way.any())


def chained(record: Record, goal: Goal, period: float, setpoint: Array) -> Gain:
    """From a random test at one operating point: a linear model, whose spare inputs form a daisy chain.

    Raises Refusal if no gain is firm.
    """
    assert goal.limits
    record = _liveliest(record, held := goal.limits.roles.held, MOST_FITTED)
    brief = Brief(goal.limits, np.quantile(record.y[:, held], [0.002, 0.998], axis=0), period, goal)
    readings = cleaned(SurveyRecord(record.u, record.y, joins=record.breaks), brief.units, brief.limits.roles)
    gain = concluded(readings, brief, _pairs(readings, brief), Detail(terms=()))
    assert gain.plant
    plant = replace(gain.plant, learned_range=None)
    return at_level(replace(gain, plant=plant), plant.outputs_at(setpoint))


def _liveliest(record: Record, held: list[int], most: int) -> Record:
    """Of a long recording, the parts in which the outputs move furthest, with the lowest and the highest."""
    if len(record) <= most:
        return record
    parts = np.array_split(np.arange(len(record)), -(-len(record) * PARTS // most))
    y = record.scaled().y[:, held].sum(axis=1)
    low, high = np.array([np.quantile(y[part], [0.02, 0.98]) for part in parts]).T
    merit = high - low
    merit[[(low - merit).argmin(), (high + merit).argmax()]] = np.inf
    return record.select(np.concatenate([parts[index] for index in sorted(merit.argsort()[-PARTS:])]))


def _halves(readings: Readings) -> list[Readings]:
    """In which the outputs travel equally far within the range."""
    stride = len(readings.y) // FEWEST_ROWS
    travel = np.abs(np.diff(np.clip(readings.y[::stride], -NEAR, NEAR), axis=0)).sum(axis=1).cumsum()
    middle = stride * int(np.clip(np.searchsorted(travel, travel[-1] / 2), 10, len(travel) - 10))
    return [readings.within(slice(middle)), readings.within(slice(middle, None))]


def _share_held(gain: Gain, readings: Readings, brief: Brief, paired: tuple[int, ...]) -> float:
    """Of the models that fit these rows alone, at the levels that they cover."""
    assert gain.plant
    zone = np.clip(np.quantile(readings.y, [0.05, 0.95], axis=0), *brief.units.of_output(gain.plant.zone))
    if not (zone[0] < zone[1]).all():
        return 0.0
    near = np.outer([-NEAR, NEAR], np.ones(zone.shape[1]))
    found = estimate(readings, brief.units, paired, near, 0.05, Detail())
    return stable_share(whole_plant(found, zone, readings, brief), gain)


def _pairs(readings: Readings, brief: Brief) -> tuple[int, ...]:
    """For each input, the output that it moves most."""
    if (h := readings.y.shape[1]) == 1:
        return (0,) * brief.inputs
    zone, first = np.array([readings.y.min(axis=0), readings.y.max(axis=0)]), np.arange(brief.inputs) % h
    b = estimate(readings, brief.units, tuple(first.tolist()), zone, 1.0, Detail(2, ())).model.b
    return pairs(np.abs(b[:, :, 0].T))


def compared(gain: Gain, record: Record, setpoint: Array, limits: Limits) -> Gain:
    """With the recorded controller's error and travel, and then the gain's on its model, as evidence.

    A row counts while its setpoints have been in the learned range since the outputs came into it.
    """
    assert gain.plant
    (low, high), held, plant = gain.plant.zone, gain.roles.held, gain.plant
    y, slack = record.y[:, held], 0.01 * (high - low)
    asked, there = (((low - slack <= rows) & (rows <= high + slack)).all(axis=1) for rows in (setpoint, y))
    rows = np.arange(len(y))
    last_there, last_unasked = (np.maximum.accumulate(np.where(one, rows, -1)) for one in (there, ~asked))
    counted = rows[last_there > last_unasked]
    if len(counted) < FEWEST_ROWS:
        return gain
    # From a little before the first change, since a rig may rest for hours.
    change = np.diff(setpoint[counted], axis=0).any(axis=1).argmax()
    counted = counted[max(change - MOST_REPLAYED // 10, 0) :][:MOST_REPLAYED]
    wanted, start = setpoint[counted], y[counted[:1]]
    run = simulate(plant, limits, law_of(gain), start, wanted[:, None], grid=plant.rest(start)[2])
    u, true = (np.concatenate(signal) for signal in zip(*run, strict=True))
    read = (true + plant.sensors.noise * np.random.default_rng(0).standard_normal(true.shape))[:, held]
    facts = {
        "samples": len(counted),
        "error": [np.abs(outputs - wanted).mean(axis=0) for outputs in (y[counted], read)],
        "travel": [np.abs(np.diff(inputs, axis=0)).mean(axis=0) for inputs in (record.u[counted], u)],
    }
    return replace(gain, evidence=gain.evidence | plain({"on_recorded_setpoints": facts}))
