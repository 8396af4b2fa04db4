"""What the journal makes of findings and of adaptation's word."""

from types import SimpleNamespace

from controller.runtime.supervisor.adapting.standing import Standing
from controller.runtime.supervisor.journal.journal import Journal


def test_only_a_change_of_substance_is_told():
    logged, said = [], []
    journal = Journal.__new__(Journal)  # with no disk behind it
    journal.recorder = SimpleNamespace(event=lambda _, message: logged.append(message["k"]))
    journal.say, journal.events, journal._health = said.append, [], (None, [])
    for k in range(100):
        findings = [{"kind": "changed", "output": None, "text": f"{k} % quicker"}] * (20 <= k < 40)
        standing = Standing(int(k >= 40), f"quiet for {k * 0.7:g} s" if k < 60 else "saturated")
        journal.health(k, findings if k < 80 else None, standing)
    assert logged == [0, 20, 40, 60, 80]
    assert said == ["tick 20: changed: 20 % quicker", "tick 40: cleared: changed"]
    assert [event["kind"] for event in journal.events] == ["changed", "cleared"]
