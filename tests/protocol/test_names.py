"""Messages call a channel by its name."""

import pytest

from protocol.names import Names

NAMES = Names(["heater input 2", "fan"], [r"\1 (°C)", "<b>"])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("input 2 moves output 1.", r"fan moves \1 (°C)."),
        ("Output 2 is stuck", "<b> is stuck"),
        ("heater input 2 is off, so input 1 is", "heater input 2 is off, so heater input 2 is"),
        ("output 3, output 0 and throughput 1", "output 3, output 0 and throughput 1"),
    ],
)
def test_a_number_gives_way_to_the_name(text, named):
    assert NAMES.put_into(text) == named
    assert Names().put_into(text) == text
