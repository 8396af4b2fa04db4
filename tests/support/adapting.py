"""The daemon's adaptation around an `OfflineLoop`, on a simulated rig. Each look is done in place."""

from dataclasses import replace
from types import SimpleNamespace as Some

import numpy as np

from controller.learning.adapt.look import look
from controller.runtime.ipc.messages import FOREVER
from controller.runtime.supervisor.adapting.adapter import Adapter
from controller.runtime.supervisor.adapting.standing import Standing
from controller.runtime.supervisor.modes import adaptation, commands
from sim_plant.rigs import Simulation
from tests.support.offline_loop import OfflineLoop
from tests.support.offline_survey import limits_of


class Pushed(Simulation):
    push = 0.0  # adds to the input, past its limits

    def _advance(self, u):
        super()._advance(u + self.push)


class Adapting(OfflineLoop):
    """It starts at the middle of the range. `plant` and `sensor` may be changed between runs."""

    def __init__(self, rig, gain, seed=0, source="learned", dwells=3):
        self.plant, self.sensor = Pushed(rig, seed), lambda y: y
        self.true, self.inputs, self.events = [], [], []
        self.adaptation, self.next_look, self.spells, self.sweeping = Standing(), FOREVER, 1, None
        limits = replace(limits_of(rig), working_range=rig.bounds["setpoint"])
        super().__init__(gain, limits, source=source)
        self.recent, self.journal, self.loop = self._recent, Some(k=0), Some(link=Some(lockstep=True))
        self.rig = Some(
            period=rig.period, file=Some(learning=Some(adapt=True), limits=Some(response_time=None))
        )
        self.adapter = Adapter(self, Some(ask=self._ask))
        self._task = self.adapter.keep_adapting()
        self._task.send(None)
        self.go_to(0.5, dwells)

    async def _ask(self, job):
        return look(job)

    def handle(self, event, *facts, **named):
        super().handle(event, *facts, **named)
        self.events.append((len(self.true), event.__name__))
        self.fault = self.fault or self.modes.fault

    def count(self, event):
        return sum(name == event.__name__ for _, name in self.events)

    @property
    def pulses(self):
        return self.count(adaptation.pulse)

    def run(self, dwells):
        for _ in range(round(dwells * self.plant.rig.dwell)):
            if self.fault:
                return
            u, entry = self.u, self.modes.current.entry
            self.true.append(self.plant.true)
            self.inputs.append(u)
            y = self.sensor(self.plant.read())
            self.plant.hold(u)
            self.take(u, y)
            due = self._writer.written >= self.next_look or self.next_look == FOREVER
            if not self.fault and (due or entry is not self.modes.current.entry):
                self._read_ring()
                self._task.send(None)

    def go_to(self, share, dwells=1.0):
        """Returns the mean error on the way, as a share of the working range."""
        rig, began = self.plant.rig, len(self.true)
        goal = np.array([rig.working_range.at(share * 0.8**j) for j in range(len(rig.held))])
        if not self.fault:
            self.handle(commands.set_setpoint, goal)
        self.run(dwells)
        errors = np.array(self.true[began:]).reshape(-1, rig.outputs)[:, rig.held] - goal
        return np.abs(errors).mean() / rig.working_range.width if len(errors) else np.inf
