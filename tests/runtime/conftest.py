import mmap
import os

import pytest

from controller.runtime.ipc.ring import Ring, create_memory


@pytest.fixture
def rings():
    memory = create_memory()
    yield Ring(memory, 1, 1), Ring(memory, 1, 1), mmap.mmap(memory, 0)
    os.close(memory)
