"""The `etaloop` command: finds the subcommand, and turns errors into a message and an exit status."""

import importlib
import os
import sys
from itertools import islice

import typer

from protocol.errors import BadInput, EtaloopError
from protocol.platforms import require_linux

# Each is a module beside this one, with a function `command` or a typer `app`.
COMMANDS = (
    "demo", "init", "run", "ctl", "watch", "ui", "learn", "report", "export", "compare", "plant", "bench",
    "keys", "safe", "files",
)  # fmt: skip
NEED_LINUX = ("demo", "run", "bench", "safe")  # they start the daemon, or take its place on the link
_CONNECTION_FLAGS = ("--endpoint", "--rig", "--secret-key", "--daemon-key")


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


def _connection_flags_first(arguments: list[str]) -> list[str]:
    """Let `ctl status --rig X` mean `ctl --rig X status`."""
    if arguments[:1] != ["ctl"]:
        return arguments
    flags, others, rest = [], [], iter(arguments[1:])
    for argument in rest:
        if argument.partition("=")[0] in _CONNECTION_FLAGS:
            flags += [argument] if "=" in argument else [argument, *islice(rest, 1)]
        else:
            others.append(argument)
    return ["ctl", *flags, *others]


def _commands_of_ctl() -> list[str]:
    from controller.cli.ctl import app

    return [each.callback.__name__.replace("_", "-") for each in app.registered_commands if each.callback]


def main() -> None:
    # The matrices are small: BLAS threads would only slow them down, and compete with the loop.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a terminal without UTF-8 must not crash on "η"
    arguments = _connection_flags_first(sys.argv[1:])
    asked = arguments[0] if arguments else ""
    try:
        if asked in NEED_LINUX and "--help" not in arguments:
            require_linux(f"`etaloop {asked}`", "Run it there; `etaloop ctl` can reach it by TCP.")
        if asked not in COMMANDS and asked in _commands_of_ctl():
            raise BadInput(f"that is a command of `ctl`: etaloop ctl {' '.join(arguments)}")
        build_app((asked,) if asked in COMMANDS else COMMANDS)(arguments, prog_name="etaloop")
    except EtaloopError as error:
        print(f"etaloop: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
