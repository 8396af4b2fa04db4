"""The learner as a process: low in priority, with one job at a time."""

import os
import signal
import threading
import time

from controller.runtime.ipc.child import ALIVE, LOAD, die_with_parent, parent_channel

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
            send(ALIVE)
            time.sleep(0.5)

    threading.Thread(target=show_life, daemon=True).start()
    job = channel.wait()  # a rig that learns nothing never needs the time and the memory that these take
    from controller.learning.adapt.job import Look
    from controller.learning.adapt.look import look
    from controller.runtime.ipc.jobs import Assess, Failed, Learn
    from controller.runtime.learner.fit import Assessor, fit, survey

    assessor = Assessor()
    while job is not None:
        try:
            if job == LOAD:
                send(LOAD)
            elif isinstance(job, Learn):
                send(fit(job, send))
            elif isinstance(job, Look):
                send(look(job))
            else:
                send(assessor.assess(job) if isinstance(job, Assess) else survey(job))
        except Exception as error:  # a defect in one job must not cost the rig its learner
            send(Failed(f"the learner failed with {type(error).__name__}: {error}"))
        job = channel.wait()


if __name__ == "__main__":
    main()
