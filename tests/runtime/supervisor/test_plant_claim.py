"""One etaloop for each plant."""

import os
import time

import pytest

from controller.runtime.supervisor.plant_claim import claim_address
from protocol.errors import Refusal
from tests.support.processes import wait_for


def test_a_pseudo_terminal_is_claimed_once_and_its_successor_anew():
    ends = os.openpty()
    with claim_address(name := os.ttyname(ends[1])):
        os.write(ends[1], b"use")
        with pytest.raises(Refusal, match="another etaloop"):
            claim_address(name)
        wait_for(lambda: time.time() > os.stat(name).st_ctime + 0.02)  # a file's clock is coarse
        for end in ends:
            os.close(end)
        ends = os.openpty()
        claim_address(os.ttyname(ends[1])).close()
    for end in ends:
        os.close(end)
