"""The learner as a process: low in priority, with one job at a time."""

import os
import signal
import threading
import time

from controller.runtime.ipc.child import die_with_parent, parent_channel
from controller.runtime.ipc.jobs import Alive, Assess, Failed, Learn
from controller.runtime.learner.fit import Assessor, fit, survey

NICENESS = 10


def main() -> None:
    channel, sending = parent_channel(), threading.Lock()
    die_with_parent(signal.SIGKILL)
    os.nice(NICENESS)

    def send(message: object) -> None:
        with sending:
            channel.send(message)
            while channel.backlog:
                time.sleep(0.001)
                channel.flush()

    def show_life() -> None:
        while True:
            send(Alive())
            time.sleep(0.5)

    threading.Thread(target=show_life, daemon=True).start()
    assessor = Assessor()
    while (job := channel.wait()) is not None:
        try:
            if isinstance(job, Learn):
                send(fit(job, send))
            else:
                send(assessor.assess(job) if isinstance(job, Assess) else survey(job))
        except Exception as error:  # a defect in one job must not cost the rig its learner
            send(Failed(f"the learner failed with {type(error).__name__}: {error}"))


if __name__ == "__main__":
    main()
