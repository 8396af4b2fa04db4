from dataclasses import replace

import numpy as np
import pytest

from controller.learning.paper import learn, rank_status
from protocol.errors import NeedMoreData
from tests.learning.paper.plants import (
    AIRCRAFT,
    AIRCRAFT_BANK,
    EXAMPLE1,
    EXAMPLE1_BANK,
    TWO_INPUTS,
    TWO_OUTPUTS,
    explore,
    on_bank,
    simulate,
    sinusoids,
)


@pytest.mark.parametrize(
    ("plant", "bank", "least"),
    [
        (EXAMPLE1, EXAMPLE1_BANK, 28),
        (AIRCRAFT, AIRCRAFT_BANK, 55),
        (AIRCRAFT, AIRCRAFT.bank(poles=[0.2, 0.4, 0.8]), 55),
        (replace(AIRCRAFT, x0=np.zeros(3)), AIRCRAFT_BANK, 55),
        (AIRCRAFT, AIRCRAFT.bank(order=4), 78),  # 12 dimensions of the printed 13
        (TWO_OUTPUTS, TWO_OUTPUTS.bank(), 55),  # 10 of the printed 13
    ],
)
def test_holds_from_the_least_number_of_samples_and_never_overshoots(plant, bank, least):
    record = explore(plant, least + 5)
    for samples in range(len(record) + 1):
        status = rank_status(record.rows(0, samples), bank)
        assert status.holds == (samples >= least) == (status.rank == status.needed)
        assert status.rank == min(samples, least)
        assert 1 <= status.more <= max(1, least - samples)
        assert "poor" not in status.message


@pytest.mark.parametrize(
    ("plant", "excitation", "cause"),
    [
        (AIRCRAFT, np.zeros((400, 1)), "input 1 never moves"),
        (replace(AIRCRAFT, x0=np.zeros(3)), np.zeros((400, 1)), "input 1 never moves"),
        (AIRCRAFT, np.ones((400, 1)), "input 1 never moves"),
        (AIRCRAFT, sinusoids(400, 1, 0, count=1), "too few frequencies"),
        (AIRCRAFT, sinusoids(400, 1, 0, count=3), "too few frequencies"),
        (AIRCRAFT, np.eye(400)[:, -1:], "too few frequencies"),
        (TWO_INPUTS, sinusoids(400, 1, 0) * [1, -2], "move together"),
        (TWO_INPUTS, sinusoids(400, 2, 0) * [1, 0], "input 2 never moves"),
    ],
)
def test_says_when_the_excitation_is_too_poor(plant, excitation, cause):
    record = simulate(plant, excitation)[0]
    status = rank_status(record, plant.bank())
    assert not status.holds
    assert status.rank < status.needed
    assert "excitation is too poor" in status.message
    with pytest.raises(NeedMoreData, match=cause):
        learn(record, plant.bank(), plant.Qy, plant.R, "si")


def test_feedback_alone_is_no_excitation():
    gain = on_bank(AIRCRAFT_BANK, np.random.default_rng(0).normal(size=(1, 9)) / 1000)
    record = simulate(AIRCRAFT, np.zeros((200, 1)), gain, AIRCRAFT_BANK.eta0)[0]
    assert "too poor" in rank_status(record, AIRCRAFT_BANK).message


def test_counts_only_what_follows_a_break_towards_more():
    record = replace(explore(AIRCRAFT, 60), breaks=(50,))
    status = rank_status(record, AIRCRAFT_BANK)
    assert (status.holds, status.rank, status.more) == (False, 50, 45)
