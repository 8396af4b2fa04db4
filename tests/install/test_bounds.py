"""The pins with which `make test-oldest` installs."""

import pytest

from tests.support.lower_bounds import PYPROJECT, lower_bounds

PROJECT = """
build-system.requires = ["builder>=1.25"]
project.dependencies = ["plain>=1.2", "capped[fast]<4,>=3.16.3", "some ~= 2.1; python_version >= '3.12'"]
[project.optional-dependencies]
a = ["first>=0.10"]
b = ["second>=3"]
untried = ["other"]
test = ["etaloop[a, b]", "pytest"]
"""


def test_each_requirement_is_pinned_to_its_lower_bound():
    assert lower_bounds(PROJECT) == [
        "builder==1.25",
        "plain==1.2",
        "capped==3.16.3",
        "some==2.1; python_version >= '3.12'",
        "first==0.10",
        "second==3",
    ]


def test_a_requirement_with_no_bound_is_refused():
    with pytest.raises(ValueError, match="give plain a lower bound"):
        lower_bounds(PROJECT.replace("plain>=1.2", "plain"))


def test_the_extras_that_users_install_are_tried():
    names = {pin.partition("==")[0] for pin in lower_bounds(PYPROJECT.read_text())}
    assert {"numpy", "control", "fmpy", "h5py", "pymodbus", "nptdms"} <= names
