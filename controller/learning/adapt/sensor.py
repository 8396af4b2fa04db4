"""One held output's sensor during one look: whether it may be failing, and the pulse that asks."""

from dataclasses import replace

import numpy as np

from controller.learning.adapt import words
from controller.learning.adapt.balance import Balance, is_an_axis
from controller.learning.adapt.channel import Channel, Stretch
from controller.learning.adapt.evidence import AS_BEFORE, Seen, relative_answer
from controller.learning.adapt.excess import HALFWAY
from controller.learning.adapt.job import HOPS, Look, Outcome, window_of
from controller.learning.adapt.pulse import measured_answer, pulse, pulse_share
from controller.learning.adapt.sliding import PACES, Answer
from controller.model.change import QUICKEST, SLOWEST, Change
from controller.model.gain import at_level
from protocol.arrays import Array

PACE_ERROR = 1.2  # of a pace that a recent move has shown
AT_REST = 0.25  # of the input that holds an output: the most that its speed and its lags may take
SLIP = 0.1  # of the way from cold: such a fall between two looks, against the input, may be the sensor's
HELPED = 0.02  # of the range: an integrator whose model falls so far behind its reading has a lighter load
EARLY = 0.2  # of the way to a limit: an integrator that is quicker than its model may be halfway by then


class Sensor:
    def __init__(self, job: Look, i: int, channel: Channel, surveyed: Channel, change: Change) -> None:
        self._job, self._channel, self._surveyed, self._change = job, channel, surveyed, change
        self._evidence, self._excess = job.memory.evidence[i], job.memory.excesses[i]
        self._inquiry, j = job.memory.inquiries[i], channel.j
        self._name, self._window = job.limits.names.output(j), window_of(job.model)
        self._model = relative_answer(surveyed, change, Change())  # so that answers outlast an update
        limits = np.array([job.limits.y_min[j], job.limits.y_max[j]])
        beyond = channel.plant.tables.levels[[0, -1], j] + np.array([-1, 1]) * channel.span
        self._bounds = np.where(np.isinf(limits), beyond, limits)

    def follow(self, window: Stretch, at: Balance, outcome: Outcome) -> None:
        evidence = self._evidence
        if at.integrates and is_an_axis(self._surveyed, self._job.limits):
            # A payload makes an axis gather speed more slowly. A sensor or a weak drive lowers the speed.
            share = max(evidence.fitted.pace, self._weakening()) if evidence.lost_speed else 1.0
            self._go_by_moves(window, at, share, outcome)
            return
        self._follow_excess(window, at)
        if at.integrates:
            self._go_by_moves(window, at, self._share_by_volume(window, at), outcome)
        self._test(window, at, outcome)

    def _weakening(self) -> float:
        return relative_answer(self._surveyed, self._evidence.fitted, self._change)

    def _by_the_model(self, for_each_pace: Array) -> float:
        return float(np.interp(self._model, PACES, for_each_pace))

    def _follow_excess(self, window: Stretch, at: Balance) -> None:
        evidence, excess, change, hop = self._evidence, self._excess, self._change, self._window // HOPS
        pace = evidence.fitted.pace / change.pace if evidence.moves else 1.0
        if not at.integrates and abs(at.moving) / pace + abs(at.lagging) < AT_REST * abs(at.way):
            excess.note_rest(at, unexplained := at.unexplained(pace))
            # A sensor may shrink towards another point than cold, and so put the output on its other side.
            share = at.share(unexplained - excess.ease) * (abs(unexplained) < abs(at.way))
            evidence.rested(share, change.holding * (1 + unexplained / at.way))
        fall = (window.y[-hop, self._channel.j] - window.y[-1, self._channel.j]) / at.way
        if fall > SLIP and at.surplus / at.way > 0:
            excess.is_known = False
        paces = 1 / SLOWEST / max(change.pace, 1), QUICKEST
        if evidence.moves and evidence.moves[-1].stretch.end > window.start:
            paces = pace / PACE_ERROR, pace * PACE_ERROR
        excess.follow(at, paces, hop * PACES / self._model, self._bounds)

    def _share_by_volume(self, window: Stretch, at: Balance) -> float:
        """A tank takes in more while its reading shrinks, and nothing more while it is made wider."""
        evidence, excess, up = self._evidence, self._excess, np.sign(at.way)
        if excess.taken_in is not None:
            excess.taken_in += (at.unexplained(1.0) - excess.ease) * at.rate * (self._window // HOPS)
        if evidence.seen is Seen.SAME and evidence.moves[-1].stretch.end == window.end:
            excess.taken_in = up * max(up * (excess.taken_in or 0), 0)
        if up * self._by_the_model(excess.risen) < -HELPED * self._channel.span:
            excess.put_down_to_a_load(at, 0.0)
            excess.taken_in = None
        share = self._weakening() if evidence.moves else 1.0
        if excess.taken_in is None:
            return share
        return share if 1 + excess.taken_in / at.way > 1 / min(np.sqrt(share), share * PACE_ERROR) else 1.0

    def _go_by_moves(self, window: Stretch, at: Balance, share: float, outcome: Outcome) -> None:
        """An integrator needs no more input to rest. `share` is what its moves lack by the sensor's fault."""
        self._evidence.rested(share, self._change.holding, for_all=True)
        true = at.cold + (window.y[:, self._channel.j] - at.cold) / share
        past = np.abs(true - np.clip(true, *self._bounds))
        if share < AS_BEFORE and past.any() and self._evidence.seen is Seen.CHANGED and self._job.may_pulse:
            outcome.fault = words.short_moves(self._name, share, true[past.argmax()])

    def _test(self, window: Stretch, at: Balance, outcome: Outcome) -> None:
        excess, inquiry, shares = self._excess, self._inquiry, self._excess.shares(at)
        risen, room = self._by_the_model(excess.risen), float(self._bounds[int(at.way > 0)] - at.y)
        inquiry.pass_time(shares)
        if self._awaits_answer(window, shares):
            return
        is_as_before = min(self._by_the_model(shares), at.share(excess.raised)) > AS_BEFORE
        if is_as_before and not (inquiry.asked or at.integrates):
            inquiry.answers = []
        # A creep is also tested on its way to the limit, so that later answers have one to compare with.
        is_on_its_way = risen / room > EARLY if at.integrates else excess.creeps(room)
        inquiry.has_crept = is_on_its_way or (inquiry.has_crept and bool(inquiry.answers))
        is_open = inquiry.answers or is_on_its_way or risen / room > 1
        if not (is_open and self._job.may_pulse and at.share(room) < 1):
            inquiry.asked, inquiry.share = 0, 1.0
            return
        belief = inquiry.belief(shares, at.share(room), self._model)
        inquiry.share = belief.share if belief.is_failing else 1.0
        is_at_stake = is_on_its_way or belief.is_in_doubt or not inquiry.answers
        is_at_stake &= at.integrates or excess.raised / room > HALFWAY  # else it is on its way back
        if belief.is_damning and inquiry.condemns(shares, at.share(room), self._model):
            outcome.fault = words.loose_sensor(self._name, at.y, at.cold, belief.share)
        elif belief.is_damning or (is_at_stake and not belief.is_settled):
            self._ask(window, belief.most, outcome)
        else:
            inquiry.asked, excess.is_known = 0, True
            if at.integrates and not belief.is_in_doubt and belief.share > AS_BEFORE and risen / room > 1:
                excess.put_down_to_a_load(at, at.way / belief.share - at.way)

    def _awaits_answer(self, window: Stretch, shares: Array) -> bool:
        inquiry, margin = self._inquiry, self._window // 4
        if inquiry.pulsed is None:
            return False
        rows = window.end - inquiry.pulsed + margin
        if window.ending(window.end, rows).xi[:-margin].any():
            answer, error = measured_answer(self._channel, self._job.model, window, rows)
            inquiry.hear(Answer(self._model * answer, self._model * error, shares))
        elif window.end < inquiry.pulsed + self._window:  # after that, it has been lost
            return True
        inquiry.pulsed = None
        return False

    def _ask(self, window: Stretch, most: float, outcome: Outcome) -> None:
        job, inquiry = self._job, self._inquiry
        if not job.memory.swinging and all(one.pulsed is None for one in job.memory.inquiries):
            newest, inquiry.pulsed = window.ending(window.end, self._window // 4), job.samples.end
            law = at_level(job.model, newest.y.mean(axis=0))
            if job.barred or job.gentle:
                law = replace(law, K=0 * law.K)  # no feedback can be counted on to undo it
            share = pulse_share(self._channel, inquiry.asked, most)
            outcome.pulse = pulse(
                self._channel, law, job.limits, newest, share, inquiry.has_crept or inquiry.asked > 1
            )
