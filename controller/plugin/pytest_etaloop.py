"""The pytest plugin. See docs/testing.md.

pytest imports this in every run, where `controller` or `protocol` may be the user's own. So it is installed
as a top-level module (see pyproject.toml), and loads nothing of etaloop until a test needs the rig.
"""

import sys
from collections.abc import Generator, Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pytest

_PACKAGES = ("controller", "drivers", "protocol", "sim_plant")
_RIG: "pytest.StashKey[Any]" = pytest.StashKey()


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("etaloop").addoption
    add("--etaloop-rig", metavar="RIG.toml", help="The rig file for the fixture `rig`.")
    add("--etaloop-plant", metavar="ARGUMENTS", default="", help="Simulate it, by `etaloop plant ARGUMENTS`.")
    add("--etaloop-lockstep", action="store_true", help="Run a simulated plant as fast as it answers.")


def pytest_configure(config: pytest.Config) -> None:
    if config.option.etaloop_rig and hasattr(config.option, "dist"):
        config.option.dist = "no"  # there is one rig, so xdist gets no workers


@contextmanager
def _etaloops_packages() -> Iterator[None]:
    """Inside, their names are etaloop's. Afterwards, any that the user had taken are the user's again."""
    here = Path(__file__).resolve()
    home = here.parents[2] if here.parent.match("controller/plugin") else here.parent
    origins = {name: Path(getattr(find_spec(name), "origin", None) or "").resolve() for name in _PACKAGES}
    taken = {name for name, origin in origins.items() if origin != home / name / "__init__.py"}

    def set_aside() -> dict[str, Any]:
        return {name: sys.modules.pop(name) for name in [*sys.modules] if name.partition(".")[0] in taken}

    theirs = set_aside()
    sys.path.insert(0, str(home))
    try:
        yield
    finally:
        sys.path.remove(str(home))
        set_aside()
        sys.modules.update(theirs)


@pytest.fixture(scope="session")
def _etaloop_rig(request: pytest.FixtureRequest) -> Any:
    config, option = request.config, request.config.option
    if not option.etaloop_rig:
        pytest.skip("needs a rig: give --etaloop-rig RIG.toml")
    capture, path = config.pluginmanager.getplugin("capturemanager"), config.invocation_params.dir
    # Uncaptured, so that the keeper's alarm reaches the terminal even if pytest has been killed.
    with _etaloops_packages(), capture.global_and_fixture_disabled() if capture else nullcontext():
        from controller.testing.rig_under_test import RigUnderTest

        daemon = RigUnderTest(path / option.etaloop_rig, option.etaloop_plant, option.etaloop_lockstep)
    request.addfinalizer(daemon.close)
    daemon.connect()
    config.stash[_RIG] = daemon
    request.addfinalizer(lambda: config.stash.__delitem__(_RIG))
    return daemon


@pytest.fixture
def rig(_etaloop_rig: Any, request: pytest.FixtureRequest) -> Iterator[Any]:
    """An `api.Daemon` that is regulating the rig of --etaloop-rig."""
    _etaloop_rig.begin_test()
    request.node.stash[_RIG] = _etaloop_rig
    yield _etaloop_rig
    _etaloop_rig.end_test()


@pytest.hookimpl(tryfirst=True)
def pytest_sessionfinish(session: pytest.Session) -> None:
    """After Ctrl-C, stop before any fixture is torn down. The keeper sees that it has worked."""
    with suppress(Exception):
        session.config.stash[_RIG].stop()


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_makereport(item: pytest.Item, call: pytest.CallInfo) -> Generator[None, Any, None]:
    report, daemon = (yield).get_result(), item.stash.get(_RIG, None)
    if daemon and report.when == "call":
        if trouble := daemon.trouble(call.excinfo and call.excinfo.value):
            # To pytest, and in its JUnit file, an error is a failure outside the call.
            report.when, report.outcome, report.longrepr = "setup", "failed", trouble
            vars(report).pop("wasxfail", None)
        if report.failed:
            report.sections.append(("etaloop", daemon.evidence(item.name)))
