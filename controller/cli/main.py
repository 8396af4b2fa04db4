"""The `etaloop` command: finds the subcommand, and turns errors into a message and an exit status."""

import importlib
import os
import sys

import typer

from protocol.errors import EtaloopError

# Each is a module beside this one, with a function `command` or a typer `app`.
COMMANDS = (
    "demo", "init", "run", "ctl", "watch", "learn", "report", "export", "compare", "plant", "bench", "keys",
    "safe",
)  # fmt: skip


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"etaloop {version('etaloop')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    """Learn the optimal controller for a plant you have no model of, and run it in real time."""


def build_app(names: tuple[str, ...]) -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in names:
        module = importlib.import_module(f"controller.cli.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


def main() -> None:
    # The matrices are small: BLAS threads would only slow them down, and compete with the loop.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a terminal without UTF-8 must not crash on "η"
    asked = tuple(name for name in COMMANDS if sys.argv[1:2] == [name])
    try:
        build_app(asked or COMMANDS)(prog_name="etaloop")
    except EtaloopError as error:
        print(f"etaloop: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
