"""Programs that some tests need. Without one they are skipped, but under `.ci/run` they fail."""

import os
import shutil

import pytest


def give_up(what_to_install):
    leave = pytest.fail if os.environ.get("ETALOOP_REQUIRE_TOOLS") == "1" else pytest.skip
    leave(f"to run this test: sudo apt-get install {what_to_install}")


def require(program, package):
    return shutil.which(program) or give_up(package)
