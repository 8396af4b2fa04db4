"""The daemon's main process: it starts the others, connects them, and answers the control socket."""

import signal
import threading
import warnings
from contextlib import ExitStack, closing

import zmq

from controller.design.period import missing_period
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.child import LOAD
from controller.runtime.supervisor.adapting.adapter import Adapter
from controller.runtime.supervisor.control.gate import STOP_PATIENCE, Gate
from controller.runtime.supervisor.control.server import ControlServer
from controller.runtime.supervisor.control.status import UNGUARDED, guard_of
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.driving.realtime_plan import plan_realtime
from controller.runtime.supervisor.exploring.fitting import Fitting
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.journal.console import Console
from controller.runtime.supervisor.journal.telemetry import Telemetry
from controller.runtime.supervisor.modes import news
from controller.runtime.supervisor.plant_claim import claim_address
from controller.runtime.supervisor.rig_setup import check_before_connecting, check_plant
from controller.runtime.supervisor.run import Run
from controller.runtime.supervisor.saved.start_up import start_up
from controller.runtime.supervisor.systemd import Systemd
from controller.runtime.supervisor.tasks import Tasks, until
from drivers.link import LinkError, SafeInput, reach_and_make_safe
from drivers.registry import link_class, link_settings, make_link
from protocol.control_messages import NOT_STOPPED
from protocol.errors import BadInput, EtaloopError
from protocol.rig import Rig

POLL_MS = 20
FIRST_PATIENCE = 10.0  # seconds for the plant to answer
SLOW_TO_CONNECT = 1.5
NO_WATCHDOG = (
    "if this computer dies or the cable comes out, the plant keeps its last input, unless the device has a "
    "watchdog of its own"
)


class Supervisor:
    def __init__(self, rig: Rig, lockstep: bool, resources: ExitStack) -> None:
        self._ending = self.left_unsafe = False
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, lambda *_: setattr(self, "_ending", True))
        self._rig, self._link = rig, link_settings(rig, lockstep)
        resources.enter_context(claim_address(self._link.address))
        self._console = resources.enter_context(closing(Console()))
        self._control = resources.enter_context(closing(ControlServer(rig)))
        self._telemetry = None
        if rig.telemetry_endpoint:
            self._telemetry = resources.enter_context(closing(Telemetry(rig.telemetry_endpoint)))
        self._run: Run | None = None
        realtime = plan_realtime(rig, lockstep, resources, self._warn)
        self._learner = resources.enter_context(closing(LearnerHandle(self._warn)))
        self._loop = LoopHandle(m.Setup(self._link, realtime, False))
        resources.callback(self._shut_down)
        self._systemd, self._tasks = Systemd(), Tasks()
        self._gate = Gate(rig, self._control, self._loop, self._learner)

    def run(self, arm: bool, relearn: bool) -> None:
        self._tasks.start(self._start_up(arm, relearn))
        while not self._ending:
            self._wait()
            self._learner.turn()
            self._hear_loop()
            for request, reply in self._control.requests():
                self._hear_loop()
                self._tasks.start(self._gate.answer(request), reply)
            self._gate.turn()
            self._tasks.turn()
            if self._run:
                self._run.turn()

    def _wait(self) -> None:
        poller = zmq.Poller()
        poller.register(self._control.socket, zmq.POLLIN)
        for channel in (self._loop.child.channel, self._learner.child.channel):
            if not channel.closed:
                poller.register(channel.fileno(), zmq.POLLIN | (zmq.POLLOUT if channel.backlog else 0))
        poller.poll(POLL_MS)

    def _warn(self, text: str) -> None:
        if self._run:
            self._run.journal.warn(text)
        else:
            self._console.say(f"warning: {text}")

    def _hear_loop(self) -> None:
        messages = self._loop.news()
        if run := self._run:
            run.read_ring()
            for message in messages:
                run.hear(message)
                if isinstance(message, m.Report) and not self._loop.was_lost:
                    self._systemd.ping()
                elif isinstance(message, SafeInput) and not self._ending:
                    self._console.say(f"the link is closed, with {message.phrase}")
        if not self._ending and (loss := self._loop.replace_if_lost()):
            if run is None:
                raise LinkError(loss)
            run.handle(news.faulted, None, loss)

    async def _start_up(self, arm: bool, relearn: bool) -> None:
        rig, loop, learner, link = self._rig, self._loop, self._learner, self._link
        if rig.method != "none":  # an unstable start gain must not be left exploring while the learner loads
            await learner.ask(LOAD)
        self._tasks.start(self._introduce())
        try:
            plant = await loop.connect(FIRST_PATIENCE)
        except LinkError as error:
            raise LinkError(loop.safe_input.after(str(error)) if loop.safe_input else str(error)) from None
        check_plant(rig, plant, link.lockstep, None)
        run = self._run = Run(rig, plant, loop, self._console, self._telemetry)
        pace = "in lockstep" if link.lockstep else f"every {rig.period:g} s on the {plant.clock}'s clock"
        self._console.say(f"{link.address}: {plant.inputs} input(s), {plant.outputs} output(s), {pace}")
        self._console.say(f"control socket {self._control.endpoint}")
        start_up(run, (arm or relearn) and not self._gate.stops, relearn and not self._gate.stops)
        loop.tell(m.Signal.BEGIN)
        self._gate.open(run, fitting := Fitting(run, learner))
        self._systemd.notify("READY=1")
        self._tasks.start(Adapter(run, learner).keep_adapting())
        await fitting.keep_fitting(self._tasks)

    async def _introduce(self) -> None:
        """Say what the operator should know at start-up."""
        say = self._console.say
        await until(lambda: self._run, SLOW_TO_CONNECT)
        if not self._run:
            self._gate.slow_start = True
            say(f"waiting for the plant at {self._link.address}")
        await until(lambda: self._run)
        assert self._run
        if warning := missing_period(self._run.modes.rig.start.base, self._rig.period):
            say(f"warning: {warning}")
        if guard_of(self._run) == "none":
            say(f"warning: {UNGUARDED}")
        if not link_class(self._link.driver).has_watchdog:
            say(f"note: {NO_WATCHDOG}")
        await until(lambda: self._loop.report.counters)
        if obtained := self._loop.report.scheduling.obtained:
            say(f"real time: obtained {', '.join(obtained)}")
        for missing in self._loop.report.scheduling.missing:
            say(f"real time: running without {missing}")

    def _shut_down(self) -> None:
        self._systemd.notify("STOPPING=1")
        # A device that does not answer is tried for several timeouts, which is too long to say nothing.
        alarm = threading.Timer(STOP_PATIENCE, self._console.say, [f"still trying: {NOT_STOPPED}"])
        alarm.daemon = True
        if self._run:
            alarm.start()
        safe_input = self._loop.close()
        if not self._run:
            return
        link = make_link(self._link)
        if safe_input is None or (safe_input is SafeInput.UNCONFIRMED and not link.has_watchdog):
            safe_input = reach_and_make_safe(link)
        alarm.cancel()
        self._run.close()
        self.left_unsafe = safe_input is SafeInput.UNCONFIRMED
        ending = f"{'ended' if self.left_unsafe else 'stopped'}, with {safe_input.phrase}"
        self._console.say(f"{ending}. The log is {self._run.journal.recorder.path}")


def run_daemon(rig: Rig, arm: bool, relearn: bool, lockstep: bool) -> None:
    """Until SIGINT or SIGTERM. However it ends, the plant is sent its safe input, and must take it."""
    # A gain of wild numbers is refused or faults, with a reason; NumPy's warnings would add only noise.
    warnings.simplefilter("ignore", RuntimeWarning)
    check_before_connecting(rig, lockstep)
    if relearn and rig.method == "none":
        raise BadInput(f'{rig.path} has learning.method = "none". Take that out, or start with --arm.')
    with ExitStack() as resources:
        supervisor = Supervisor(rig, lockstep, resources)
        supervisor.run(arm, relearn)
    if supervisor.left_unsafe:
        raise EtaloopError(NOT_STOPPED)
