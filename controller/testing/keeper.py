"""The process that holds a rig for pytest, and makes it safe when pytest ends, even by SIGKILL.

It starts what is not running, and prints the control endpoint. Any other words that it prints are an error.
"""

import shlex
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from controller.client import Connection, Unreachable, find_endpoint
from controller.tools.commands import Commands
from protocol.control_messages import NOT_STOPPED
from protocol.endpoints import resolve_endpoint
from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.rig import load_rig
from protocol.sockets import claim


def _stop(daemon: Connection) -> None:
    try:
        daemon.stop()
    except EtaloopError as error:
        raise EtaloopError(f"{NOT_STOPPED} {error}".removesuffix(f" {NOT_STOPPED}")) from None


def keep(stack: Commands, path: Path, plant: str, *flags: str) -> None:
    rig = load_rig(path)
    endpoint = (rig.file.plant.model_extra or {}).get("endpoint")
    if rig.file.control.secret_key or (plant and not endpoint):
        needs = "no control.secret_key" if rig.file.control.secret_key else "a plant.endpoint to simulate"
        raise BadInput(f"{path} must have {needs}. Give the tests a rig file of their own.")
    if not (held := claim(name := f"tests {path.resolve()}")):
        print(f"\netaloop: waiting for another pytest to finish with {path}", file=sys.stderr)
    while not (held := held or claim(name)):
        time.sleep(0.2)
    stack.enter_context(held)
    try:
        Connection(rig=path).ask("status")
    except Unreachable:
        if plant:
            place = resolve_endpoint("plant.endpoint", str(endpoint), rig.folder)
            stack.start_until("listening on", "plant", "--endpoint", place, *shlex.split(plant))
        stack.start_until("control socket ", "run", path, "--arm", *flags)
    else:
        if plant:
            raise Refusal(f"a daemon already runs {path}, maybe on the real plant. End it, to simulate one.")
    stack.callback(_stop, Connection(control := find_endpoint(rig=path)))
    print(control, flush=True)
    while True:
        signal.pause()


def _leave(*_: object) -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # a second one must not cut the stop short
    raise SystemExit


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, _leave)
    try:
        with Commands() as resources:
            keep(resources, Path(sys.argv[1]), *sys.argv[2:])
    except (EtaloopError, ValueError) as failure:  # the latter for a stray quote in the plant's arguments
        if NOT_STOPPED in str(failure):
            print(f"\netaloop: {failure}", file=sys.stderr)
        with suppress(BrokenPipeError):
            print(failure, flush=True)
        sys.exit(1)
