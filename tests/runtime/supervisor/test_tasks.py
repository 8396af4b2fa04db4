import threading

import pytest

from controller.runtime.supervisor.tasks import Tasks, until, worked_out
from protocol.errors import Refusal
from tests.support.processes import wait_for


def test_tasks_that_wait_go_on_in_the_order_they_came_and_each_gets_one_reply():
    tasks, opened, replies = Tasks(), [], []

    async def request(name, waits=True):
        await until(lambda: opened or not waits)
        if name == "refused":
            raise Refusal(name)
        return name

    for task in (request("first"), request("refused"), request("at once", waits=False), request("last")):
        tasks.start(task, replies.append)
    tasks.turn()
    assert replies == ["at once"]
    opened.append(True)
    tasks.turn(), tasks.turn()
    assert list(map(str, replies)) == ["at once", "first", "refused", "last"]
    with pytest.raises(Refusal):
        tasks.start(request("refused"))


def test_work_on_a_thread_holds_up_no_other_task_and_is_bounded():
    tasks, replies, go = Tasks(), [], threading.Event()
    for _ in range(5):
        tasks.start(worked_out(go.wait), replies.append)
    tasks.turn()
    assert "too many requests" in str(replies.pop()) and not replies
    go.set()
    wait_for(lambda: tasks.turn() or replies == [True] * 4)
