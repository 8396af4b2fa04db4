import pytest

from controller.runtime.supervisor.tasks import Tasks, until
from protocol.errors import Refusal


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
