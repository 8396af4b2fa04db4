"""The daemon's main process: it starts the others, connects them, and answers the control socket."""

import signal
import threading
import time
import warnings
from contextlib import ExitStack, closing

import zmq

from controller.runtime.ipc import messages as m
from controller.runtime.ipc.ring import create_memory
from controller.runtime.supervisor.control.request_gate import RequestGate
from controller.runtime.supervisor.control.server import ControlServer
from controller.runtime.supervisor.control.stops import PATIENCE
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.driving.realtime_plan import plan_realtime
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.journal.console import Console
from controller.runtime.supervisor.journal.telemetry import Telemetry
from controller.runtime.supervisor.live_rig import UNGUARDED, LiveRig
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.plant_claim import claim_address
from controller.runtime.supervisor.rig_setup import check_before_connecting, check_plant
from controller.runtime.supervisor.start_up import StartUp
from controller.runtime.supervisor.systemd import Systemd
from drivers.link import LinkError, PlantInfo, SafeInput, reach_and_make_safe
from drivers.registry import link_class, link_settings, make_link
from protocol.control_messages import NOT_STOPPED, State, default_control_endpoint
from protocol.errors import BadInput, EtaloopError
from protocol.rig import Rig
from protocol.sockets import load_server_keys

POLL_MS = 20
FIRST_PATIENCE = 10.0  # seconds for the plant to answer
RESET_PATIENCE = 5.0
SLOW_TO_CONNECT = 1.5
NO_WATCHDOG = (
    "if this computer dies or the cable comes out, the plant keeps its last input, unless the device has a "
    "watchdog of its own"
)


class Supervisor:
    def __init__(self, rig: Rig, start: StartUp, lockstep: bool, resources: ExitStack) -> None:
        self._rig, self._lockstep = rig, lockstep
        self._ending = self.left_unsafe = False
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, lambda *_: setattr(self, "_ending", True))
        check_before_connecting(rig, lockstep)
        if start is StartUp.RELEARN and rig.method == "none":
            raise BadInput(f'{rig.path} has learning.method = "none". Take that out, or start with --arm.')
        self._link = link_settings(rig, lockstep)
        resources.enter_context(claim_address(self._link.address))
        self._console = resources.enter_context(closing(Console()))
        self._control = resources.enter_context(closing(_control_server(rig)))
        self._telemetry = None
        if rig.telemetry_endpoint:
            self._telemetry = resources.enter_context(closing(Telemetry(rig.telemetry_endpoint)))
        self._run: LiveRig | None = None
        realtime = plan_realtime(rig, lockstep, resources, self._warn)
        self._memory = create_memory()
        self._learner = resources.enter_context(closing(LearnerHandle(self._warn)))
        self._loop = LoopHandle(m.Setup(self._link, realtime, False), self._memory)
        resources.callback(self._shut_down)
        self._systemd = Systemd()
        self._gate = RequestGate(rig, self._control, self._loop, self._learner, self._begin_reset)
        self._gate.start = start
        self._connecting_since: float | None = None
        self._loop_lost = False  # until the next reset
        self._scheduling_told = False

    def run(self) -> None:
        while not self._ending:
            self._wait()
            self._hear_loop()
            self._learner.turn()
            self._hear_loop()
            if self._run is None:
                self._start_up()
            for request, reply in self._control.requests():
                self._hear_loop()
                self._gate.answer(request, reply)
            if self._run:
                self._run.turn()
            self._gate.turn()
            self._loop.allow(self._run.allowance() if self._run else m.Allow(0, 0))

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

    def _start_up(self) -> None:
        if self._connecting_since is None:
            # An unstable start gain must not be left exploring while the learner loads.
            if self._learner.ready or self._learner.restarts or self._rig.method == "none":
                self._connect(FIRST_PATIENCE)
        elif not self._gate.slow_start and time.monotonic() - self._connecting_since > SLOW_TO_CONNECT:
            self._gate.note_slow_start()
            self._console.say(f"waiting for the plant at {self._link.address}")

    def _connect(self, patience: float) -> None:
        self._connecting_since = time.monotonic()
        self._loop.tell(m.Connect(patience))

    def _begin_reset(self) -> None:
        if self._loop.linked:
            self._loop.tell(m.Reset())
        else:
            self._connect(RESET_PATIENCE)

    def _hear_loop(self) -> None:
        events = self._loop.events()
        if self._run:
            self._run.read_ring()
        for event in events:
            match event:
                case m.Report():
                    self._reported(event)
                case m.Connected(plant):
                    self._connected(plant)
                case m.Cleared(k) if self._run:
                    self._run.cleared(k)
                    self._gate.open(self._run)
                case m.Unreachable(cause) | m.StillFaulted(cause):
                    self._not_ready(LinkError(cause))
                case m.Faulted(k, cause, finding, lasts) if self._run:
                    self._run.runner.handle(e.Faulted(k, cause, finding, lasts))
                case m.Parted(safe_input) if self._run and not self._ending:
                    self._console.say(f"the link is closed, with {safe_input.phrase}")
                case m.RolledBack(k, reason) if self._run:
                    self._run.runner.handle(e.RolledBack(k, reason))
                case m.StageEnded() if self._run:
                    self._run.stage_ended(event)
        if not self._ending and (loss := self._loop.replace_if_lost()):
            self._loop_lost = True
            if not self._gate.is_open:
                self._not_ready(LinkError(loss))
            if self._run:
                self._run.runner.handle(e.Faulted(None, loss))

    def _reported(self, report: m.Report) -> None:
        if self._run and not self._loop_lost:
            self._systemd.ping()
        if not self._scheduling_told and self._run:
            self._scheduling_told = True
            if report.scheduling.obtained:
                self._console.say(f"real time: obtained {', '.join(report.scheduling.obtained)}")
            for missing in report.scheduling.missing:
                self._console.say(f"real time: running without {missing}")

    def _connected(self, plant: PlantInfo) -> None:
        is_first = self._run is None
        try:
            check_plant(self._rig, plant, self._lockstep, self._run.outputs if self._run else None)
            run = self._run or self._begin_run(plant)
        except EtaloopError as error:
            self._loop.tell(m.Disconnect())
            self._not_ready(error)
            return
        run.configure_loop()
        if is_first:
            run.begin(self._gate.start)
        self._loop.tell(m.Begin())
        self._connecting_since, self._loop_lost = None, False
        if run.state is State.FAULT and not is_first:
            self._loop.tell(m.Reset())
        else:
            self._gate.open(run)

    def _begin_run(self, plant: PlantInfo) -> LiveRig:
        rig, console = self._rig, self._console
        run = LiveRig(
            rig, plant, self._lockstep, self._memory, self._loop, self._learner, console, self._telemetry
        )
        self._run = run
        pace = "in lockstep" if self._lockstep else f"every {rig.period:g} s on the {plant.clock}'s clock"
        console.say(f"{self._link.address}: {plant.inputs} input(s), {plant.outputs} output(s), {pace}")
        console.say(f"control socket {self._control.endpoint}")
        if run.guard == "none":
            console.say(f"warning: {UNGUARDED}")
        if not link_class(self._link.driver).has_watchdog:
            console.say(f"note: {NO_WATCHDOG}")
        self._systemd.notify("READY=1")
        return run

    def _not_ready(self, error: EtaloopError) -> None:
        if self._run is None:
            raise LinkError(self._loop.safe_input.after(str(error))) if self._loop.safe_input else error
        self._connecting_since = None
        self._run.runner.handle(e.StillFaulted(str(error)))
        self._console.say(f"cannot reset: {error}")
        self._gate.open(self._run, error)

    def _shut_down(self) -> None:
        self._systemd.notify("STOPPING=1")
        # A device that does not answer is tried for several timeouts, which is too long to say nothing.
        alarm = threading.Timer(PATIENCE, self._console.say, [f"still trying: {NOT_STOPPED}"])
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


def _control_server(rig: Rig) -> ControlServer:
    table = rig.file.control
    with rig.blamed():
        secret = rig.locate(table.secret_key) if table.secret_key else None
        keys = load_server_keys(secret, [rig.locate(path) for path in table.allowed_clients])
    return ControlServer(rig.control_endpoint or default_control_endpoint(rig.path), keys)


def run_daemon(rig: Rig, start: StartUp, lockstep: bool) -> None:
    """Until SIGINT or SIGTERM. However it ends, the plant is sent its safe input, and must take it."""
    # A gain of wild numbers is refused or faults, with a reason; NumPy's warnings would add only noise.
    warnings.simplefilter("ignore", RuntimeWarning)
    with ExitStack() as resources:
        supervisor = Supervisor(rig, start, lockstep, resources)
        supervisor.run()
    if supervisor.left_unsafe:
        raise EtaloopError(NOT_STOPPED)
