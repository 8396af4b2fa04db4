"""The loop as a process: however it ends, the plant gets its safe input."""

import gc
import signal
import sys
from contextlib import suppress

import numpy as np

from controller.runtime.ipc.child import parent_channel
from controller.runtime.loop.loop import Finished, Loop
from controller.runtime.loop.realtime import enter_realtime
from drivers.registry import make_link


def main() -> None:
    channel = parent_channel()
    if (setup := channel.wait()) is None:
        return
    np.seterr(all="ignore")  # an overflow is a fault, which the tick itself reports
    loop = Loop(make_link(setup.link), channel, int(sys.argv[2]), setup, enter_realtime(setup.realtime))
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: setattr(loop, "interrupted", True))
    gc.collect()
    gc.disable()
    try:
        with suppress(Finished):
            loop.run()
    finally:
        loop.connection.finish()


if __name__ == "__main__":
    main()
