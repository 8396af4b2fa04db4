import mmap
import os

import pytest

from controller.runtime.ipc.ring import Ring, create_memory
from tests.runtime.heater import Heater


@pytest.fixture
def rings():
    memory = create_memory()
    yield Ring(memory, 1, 1), Ring(memory, 1, 1), mmap.mmap(memory, 0)
    os.close(memory)


@pytest.fixture
def heater(bench):
    return Heater(bench)
