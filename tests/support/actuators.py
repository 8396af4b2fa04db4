"""Rigs whose actuators are awkward: a valve with a narrow band, a slow valve, and an axis with backlash."""

from dataclasses import replace

import numpy as np

from sim_plant.rigs import RIGS, SimRig, Span
from sim_plant.rigs.parts import follow, reads


def narrow_valve(shut, full, rig=RIGS["room"]):
    """The rig behind a valve that is shut below one percentage, and at full flow from another."""

    def physics(x, u, load, dt):
        return rig.physics(x, np.clip((u - shut) / (full - shut), 0, 1), load, dt)

    return replace(rig, name="narrow_valve", physics=physics, u_limits=Span(0.0, 100.0))


def slow_valve(seconds, pipe=15.0):
    """A mixing valve whose stem takes that long from end to end. The load is hotter water."""

    def physics(x, u, load, dt):
        stem, hot, mixed = x
        stem = stem + np.clip(u[0] / 100 - stem, -dt / seconds, dt / seconds)
        return stem, follow(hot, 45 + 10 * load, 240, dt), follow(mixed, 22 + stem * (hot - 22), pipe, dt)

    return SimRig(
        name="slow_valve",
        summary="a mixing valve, in °C",
        physics=physics,
        sensors=reads(2),
        x0=(0.0, 45.0, 22.0),
        period=2.0,
        u_limits=Span(0.0, 100.0),
        y_limits=Span(10.0, 50.0),
        working_range=Span(26.0, 38.0),
        dwell=400,
        noise=0.02,
        quantisation=0.0625,
        delay=5,
    )


def slack_axis(play, thrust=10_000.0, drag=4.0):
    """A table that is read by a scale, and that its motor moves through that many mm of backlash."""

    def physics(x, u, load, dt):
        speed, motor, table = x
        speed = speed + dt * (thrust * (u[0] - 0.05 * load) - drag * speed)
        motor = motor + dt * speed
        return speed, motor, np.clip(table, motor - play / 2, motor + play / 2)

    return SimRig(
        name="slack_axis",
        summary="a table, in mm",
        physics=physics,
        sensors=reads(2),
        x0=(0.0, 0.0, 0.0),
        period=0.005,
        u_limits=Span(-1.0, 1.0),
        y_limits=Span(-50.0, 150.0),
        working_range=Span(0.0, 100.0),
        dwell=300,
        noise=0.003,
        quantisation=0.005,
    )
