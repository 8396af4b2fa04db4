"""Choosing the loop's processor, on machines of other shapes than this one."""

import pytest

from protocol import processors
from protocol.sockets import claim

# The siblings and the top speed of each processor, as Linux gives them; and the order of choice.
MACHINES = {
    "one processor": ([("0", 1)], []),
    "one core with two threads": ([("0-1", 1)] * 2, []),
    "four cores": ([(str(cpu), 1) for cpu in range(4)], [1, 2, 3]),
    "threads numbered apart": ([("0,3", 1), ("1,4", 1), ("2,5", 1)] * 2, [1, 2]),
    "little cores first": ([("0", 1800), ("1", 1800), ("2", 2400), ("3", 2400)], [2, 3, 1]),
    "big cores first": ([("0-1", 4700)] * 2 + [("2-3", 4700)] * 2 + [("4", 3500)], [2, 4]),
    "one that tells nothing": ([None] * 3, [1, 2]),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_each_loop_gets_the_fastest_free_core_and_the_first_is_left(machine, tmp_path, monkeypatch):
    cpus, expected = MACHINES[machine]
    for cpu, facts in enumerate(cpus):
        for name, fact in zip(
            ("topology/thread_siblings_list", "cpufreq/cpuinfo_max_freq"), facts or (), strict=False
        ):
            (path := tmp_path / f"cpu{cpu}" / name).parent.mkdir(parents=True)
            path.write_text(f"{fact}\n")
    monkeypatch.setattr(processors, "_PROCESSORS", tmp_path)
    monkeypatch.setattr(processors, "_allowed_at_start", lambda: set(range(len(cpus))))
    monkeypatch.setattr(processors, "claim", lambda name: claim(f"{tmp_path} {name}"))
    taken = dict(iter(processors.claim_free_processor, None))
    for held in taken.values():
        held.close()
    assert list(taken) == expected
