"""The daemon's own state machine, installer, sample check and controller, in one process and with no link."""

import os
from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.runtime.ipc import messages as m
from controller.runtime.ipc.ring import Flag, Ring, create_memory
from controller.runtime.loop.active_controller import ActiveController
from controller.runtime.supervisor.driving.installer import Installer
from controller.runtime.supervisor.driving.recent_samples import RecentSamples
from controller.runtime.supervisor.modes import commands, news
from controller.runtime.supervisor.modes.decide import decide
from controller.runtime.supervisor.modes.gains import initial
from controller.runtime.supervisor.modes.value import Entry, RigFacts
from protocol.errors import Refusal


class OfflineLoop:
    """Armed on `gain`. Apply `u`, then hand the plant's answer to `take`, until there is a `fault`."""

    def __init__(self, gain, limits, response_time=None, history=(), source="start", adapts=True):
        inputs, outputs = gain.inputs, gain.outputs
        memory = create_memory()
        self._writer, self._reader = Ring(memory, inputs, outputs), Ring(memory, inputs, outputs)
        os.close(memory)
        self._recent, self._unused = RecentSamples(inputs, outputs, 16_384), [0.0] * (inputs + outputs)
        names = limits.names._replace(outputs=[f"y{j + 1}" for j in range(outputs)])
        self._rig = m.Configure(replace(limits, names=names), 0, response_time == np.inf, 0, 0)
        self._installer = Installer(self, self._recent, self._read_ring, response_time, adapts=adapts)
        self.modes = initial(RigFacts(limits, Entry(gain, source), learns=False))
        self.active, self.fault, self.finding = None, None, None
        for sample in history:
            self._write(sample)
        self.handle(commands.arm)

    def _read_ring(self):
        while len(rows := self._reader.read()):
            self._recent.add(rows)

    def _write(self, sample):
        self._writer.write(
            self._writer.written,
            0,
            int(Flag.DRIVING),
            0,
            0.0,
            0.0,
            *sample,
            *(self.active.tick.xi + self.active.reference if self.active else self._unused),
            *sample[len(self.modes.rig.limits.u_min) :],
        )

    def ask(self, command):
        if command.replaces is None:
            self.active = ActiveController(self._rig, self._writer, command)
        else:
            self.active.drive(command)
        assert self.active.command()

    def handle(self, event, *facts, **named):
        old, decision = self.modes, decide(self.modes, event, *facts, **named)
        if event is news.rolled_back:
            old = self._installer.fell_back(old)
        if decision.drive:
            explore = decision.drive.script and m.Explore(decision.drive.script)
            self._installer.drive(old.as_run, decision.modes.as_run, decision.drive, explore)
        self.modes = decision.modes

    @property
    def u(self):
        return self._rig.limits.u_safe if self.fault else np.array(self.active.tick.u)

    @property
    def alarm(self):
        return self.finding or self.fault

    def take(self, u, y):
        if self.fault:
            return
        active, sample = self.active, np.concatenate((u, y))
        active.tick.prepare()
        active.waiting = False
        active.tick.sample[:] = sample.data
        alarm = active.absorb(measured=True)
        self._write(sample.tolist())
        if alarm:
            self.fault, self.finding = alarm.fault, self.finding or alarm.finding
        if alarm and not alarm.fault:
            active.fall_back()
            assert active.command()
            with suppress(Refusal):
                self.handle(news.rolled_back, self._writer.written, alarm.finding)
        elif active.script:
            active.end_stage(self._writer.written)
