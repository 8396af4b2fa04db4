"""A scheduled gain, running. `controller.model.schedule.Schedule` has the equations."""

import numpy as np

from controller.core.controller import Controller, Tracking
from controller.core.linear_filter import WHOLE, LinearFilter, doubles
from controller.model.gain import Gain
from protocol.arrays import Array


class _Axis:
    """Finds a value among rising points. It starts from where the last one was, which is seldom far."""

    def __init__(self, points: Array) -> None:
        self._points, self._last_row = points.tolist(), len(points) - 2
        self.row = 0
        self.share = 0.0  # of the way to the next row; beyond 0 and 1 outside the table
        self.inner_share = 0.0  # the same, kept between 0 and 1

    def find(self, x: float) -> None:
        points, row = self._points, self.row
        while row and x < points[row]:
            row -= 1
        while row < self._last_row and x >= points[row + 1]:
            row += 1
        share = (x - points[row]) / (points[row + 1] - points[row])
        self.row, self.share = row, share
        self.inner_share = 0.0 if share < 0.0 else 1.0 if share > 1.0 else share

    def read(self, x: float, values: list[float]) -> float:
        self.find(x)
        return values[self.row] + self.share * (values[self.row + 1] - values[self.row])


class _Channel:
    """One input's tables."""

    def __init__(self, gain: Gain, i: int, demands: Array) -> None:
        schedule = gain.schedule
        assert schedule
        self.output = schedule.paired[i]
        self._inputs, self._efforts = schedule.inputs[:, i].tolist(), schedule.efforts[:, i].tolist()
        self._by_input, self._by_effort = _Axis(schedule.inputs[:, i]), _Axis(schedule.efforts[:, i])
        levels = (schedule.levels - schedule.centre)[:, self.output]
        self._level, self._target = _Axis(levels), _Axis(levels)
        self._holding, self._strength = schedule.holding[:, i].tolist(), schedule.strength[:, i].tolist()
        self._coupling, self._demands = schedule.coupling[i].tolist(), doubles(demands)
        self.strength = self.holding_target = 1.0

    def effort(self, u: float) -> float:
        return self._by_input.read(u, self._efforts)

    def holding(self, y: memoryview) -> float:
        """Also moves the channel to that level. `y` is less its centre."""
        level, table = self._level, self._strength
        holding = self._holding_at(level, y)
        self.strength = table[level.row] + level.inner_share * (table[level.row + 1] - table[level.row])
        return holding

    def aim(self, r: memoryview) -> None:
        self.holding_target = self._holding_at(self._target, r)

    def _holding_at(self, axis: _Axis, y: memoryview) -> float:
        total: float = axis.read(y[self.output], self._holding)
        j = len(y)
        while j:
            j -= 1
            total += self._coupling[j] * y[j]
        return total

    def input(self) -> float:
        """From the efforts that the K of each level asks for."""
        demands, row = self._demands, self._level.row
        effort = demands[row] + self._level.inner_share * (demands[row + 1] - demands[row])
        return self._by_effort.read(effort, self._inputs)


class ScheduledController(LinearFilter):
    """Stands in for a Controller. Its η is the schedule's, and its whole input is in `feedback`."""

    def __init__(self, gain: Gain, eta: Array) -> None:
        schedule, n, m, p = gain.schedule, gain.states, gain.inputs, gain.outputs
        assert schedule
        assert gain.predictor
        self._schedule, self._readout = schedule, np.vstack([gain.predictor.C, schedule.load])
        update = np.column_stack([schedule.G1, schedule.G2, np.zeros(n)])
        stacked = np.vstack([update, self._readout @ update])
        stacked[n : n + p, -1] = schedule.centre
        super().__init__(stacked, n)
        self.tracks, self.eta, self._centre = True, self._z[:n], schedule.centre.tolist()
        self._effort, self._force, self._y = self.inputs[:m], self.inputs[m : 2 * m], self.inputs[2 * m :]
        self._acting = self.state[n - m :] if schedule.delay else self._effort
        self.predicted, self._load = self.outputs[:p], self.outputs[p:]

        # demands = law·col(η, r − centre, steady), for every input at every level
        law = np.concatenate([-schedule.K, schedule.K @ schedule.rest + np.eye(m, p + m, p)], axis=2)
        self._law_dot = np.ascontiguousarray(law.transpose(1, 0, 2).reshape(-1, n + p + m)).dot
        self._known, self._demands = np.zeros(n + p + m), np.zeros(m * len(law))
        known = doubles(self._known)
        self._known_state, self._r, self._steady = known[:n], known[n : n + p], known[n + p :]
        self._channels = [_Channel(gain, i, part) for i, part in enumerate(np.split(self._demands, m))]
        self.feedback, self.feedforward = doubles(np.zeros(m)), doubles(np.zeros(m))
        self.target, self._held = doubles(schedule.centre.copy()), gain.roles.held
        self.follow(doubles(gain.setpoint.copy()))
        self.start_from(eta)

    def start_from(self, eta: Array) -> None:
        self.eta[:] = eta
        self._next[len(eta) :] = shown = self._readout @ eta
        self._next[len(eta) : -len(self._held)] += self._centre
        for channel in self._channels:
            channel.holding(doubles(shown[: len(self._centre)]))
        self._command()

    def observe(self, sample: memoryview) -> None:
        """Advance by one sample, col(u, y), with u as it was applied."""
        m, i = len(self._held), len(self._centre)
        while i:
            i -= 1
            self._y[i] = sample[m + i] - self._centre[i]
        while i < m:
            channel = self._channels[i]
            self._effort[i] = channel.effort(sample[i])
            surplus = self._acting[i] - channel.holding(self._y)
            self._force[i] = channel.strength * surplus
            i += 1
        self.step()
        self._command()

    def follow(self, reference: memoryview) -> None:
        m = i = len(self._held)
        while i:
            i -= 1
            j = self._held[i]
            self.target[j], self._r[j] = reference[i], reference[i] - self._centre[j]
        while i < m:
            self._channels[i].aim(self._r)
            i += 1
        self._command()

    def _command(self) -> None:
        self._known_state[WHOLE] = self.state
        m = i = len(self._held)
        while i:
            i -= 1
            channel = self._channels[i]
            self._steady[i] = channel.holding_target - self._load[i] / channel.strength
        self._law_dot(self._known, self._demands)
        while i < m:
            self.feedback[i] = self._channels[i].input()
            i += 1


AnyController = Controller | ScheduledController


def controller_for(gain: Gain, eta: Array, tracking: Tracking | None = None) -> AnyController:
    return ScheduledController(gain, eta) if gain.schedule else Controller(gain, eta, tracking)
