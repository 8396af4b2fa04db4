"""`etaloop` run in this process, for commands that only turn files into files. Starting one takes seconds."""

import contextlib
import io
from subprocess import CompletedProcess
from unittest import mock

import pytest

from controller.cli.main import main


def etaloop(folder, *arguments):
    arguments, out, err = ["etaloop", *map(str, arguments)], io.StringIO(), io.StringIO()
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch("sys.argv", arguments),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return CompletedProcess(arguments, ended.value.code or 0, out.getvalue(), err.getvalue())
