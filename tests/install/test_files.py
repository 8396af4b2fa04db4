"""`etaloop files`, from the checkout and from a wheel that is installed elsewhere."""

import shutil
import sys
import zipfile
from pathlib import Path

import pytest

from tests.hardware import toolchain
from tests.install.conftest import LITTER, PACKAGES, ROOT, contents, run


def test_a_checkout_gives_its_deploy_folder_without_runs_and_caches(used_checkout, tmp_path):
    checkout, shipped = used_checkout
    run(sys.executable, "-m", "controller.cli", "files", tmp_path / "new/folder", cwd=checkout)
    assert contents(tmp_path / "new/folder") == shipped
    assert {"arduino.toml", "systemd/etaloop@.service", "udev/99-etaloop.rules"} <= shipped.keys()


@pytest.mark.slow
def test_a_wheel_installed_elsewhere_gives_a_sketch_that_compiles(used_checkout, installed, tmp_path):
    checkout, shipped = used_checkout
    wheel, python = installed
    with zipfile.ZipFile(wheel) as archive:
        names = [name for name in archive.namelist() if ".dist-info/" not in name]
    assert {name.partition("/")[0] for name in names} == PACKAGES | {"pytest_etaloop.py"}
    assert not [name for name in names if name.endswith(LITTER)]
    assert {f"controller/ui/page/{file.name}" for file in checkout.glob("controller/ui/page/*")} <= {*names}
    assert {"controller/analysis/export/law.c", "controller/analysis/export/law.h"} <= {*names}

    found = run(python, "-c", "import controller; print(controller.__file__)", cwd=tmp_path)
    assert Path(found).is_relative_to(python.parents[1])
    run(python.with_name("etaloop"), "files", "out", cwd=tmp_path)
    assert contents(tmp_path / "out") == shipped

    # A process of its own, since the toolchain keeps what it has compiled.
    toolchain.require()
    build = """
from tests.hardware import toolchain
print(toolchain.flash_and_ram(toolchain.build_sketch())[0], toolchain.EXAMPLE)
"""
    stage = tmp_path / "stage"
    shutil.copytree(ROOT / "tests", stage / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "out").rename(stage / "deploy")  # where a copy of the toolchain looks for the firmware
    flash, sketch = run(python, "-c", build, cwd=stage).split()
    assert Path(sketch).is_relative_to(stage / "deploy") and int(flash) > 1000


def test_a_changed_file_is_overwritten_only_when_asked(bench):
    out = bench.folder / "out"
    assert bench.run("files", "out").returncode == 0
    fresh = contents(out)
    assert "already has every file" in bench.run("files", "out").stdout

    (out / "tclab.toml").write_bytes(fresh["tclab.toml"].replace(b"5", b"6"))
    (out / "mine.toml").write_text("mine")
    (out / "arduino.toml").unlink()
    edited = contents(out)
    refused = bench.run("files", "out")
    assert refused.returncode == 1 and "out/tclab.toml" in refused.stderr and "--force" in refused.stderr
    assert contents(out) == edited

    assert "Wrote 2 file(s)" in bench.run("files", "out", "--force").stdout
    assert contents(out) == fresh | {"mine.toml": b"mine"}


@pytest.mark.parametrize("in_the_way", ["out", "out/firmware"])
def test_a_file_where_a_folder_must_go_is_named_and_kept(bench, in_the_way):
    (bench.folder / in_the_way).parent.mkdir(exist_ok=True)
    (bench.folder / in_the_way).write_text("mine")
    refused = bench.run("files", "out", "--force")
    assert refused.returncode == 2 and f"cannot use {in_the_way}" in refused.stderr
    assert contents(bench.folder) == {in_the_way: b"mine"}
