"""Gains of every shape take the same way through the report."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from controller.analysis.report.page import render_report
from controller.analysis.run_log import read_run
from controller.model.gain_file import gain_from_dict, gain_to_dict
from protocol.roles import Roles
from tests.analysis.run_logs import header, ticks, write_log
from tests.design.regulated import Plant, explore, lqg
from tests.released.test_gains import golden

RELEASED = Path(__file__).parents[2] / "released"


def page_of(folder, stored, u, y):
    gain = gain_from_dict(stored)
    channels = {"roles": gain.roles.names, "wrap": gain.roles.wrap, "Qy": None, "R": None, "limits": None}
    head = header("ab"[: gain.inputs], "cde"[: gain.outputs], **channels)
    swap = "/gain", {"k": 0, "source": "start", "reason": None, "gain": stored}
    page, _ = render_report(
        read_run(write_log(folder / "a.mcap", swap, ticks(u, y, 0, "regulating"), head=head))
    )
    assert "cannot be worked out" not in page
    return re.findall(r'<section id="([^"]*)"', page)


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("cc62aef/pid", []),
        ("cc62aef/auto-integral", ["cost", "model", "poles-and-margins"]),
        *(
            pytest.param(
                f"f0a144f/{name}", ["model", "working-range", "poles-and-margins"], marks=pytest.mark.slow
            )
            for name in ("cone-tank-load", "hotend-fan", "two-tanks")
        ),
    ],
)
def test_a_released_gain_gets_the_sections_that_its_plant_allows(tmp_path, undrawn, name, own):
    run, stored = golden(name), json.loads((RELEASED / f"{name}.json").read_text())
    sections = page_of(tmp_path, stored, np.array(run["u"][:300]), np.array(run["y"][:300]))
    assert [one for one in sections if one != "learning"][2:-2] == own


def test_an_angle_with_a_free_speed(tmp_path, undrawn):
    plant = Plant(np.array([[1.0, 0.1], [0.0, 0.9]]), np.array([[0.0], [0.1]]), np.eye(2))
    record, _ = explore(np.random.default_rng(0), plant, 200)
    gain = replace(lqg(plant), roles=Roles(("held", "free"), (1.0, 0.0)))
    sections = page_of(tmp_path, gain_to_dict(gain), record.u, np.c_[record.y[:, 0] % 1, record.y[:, 1]])
    assert {"cost", "model", "poles-and-margins"} <= set(sections)
