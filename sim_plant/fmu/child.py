"""The process in which an FMU's code runs. Requests and replies are pickles on standard input and output."""

import os
import pickle
import shutil
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from protocol.errors import EtaloopError
from sim_plant.fmu.archive import unpack
from sim_plant.fmu.instance import Instance


def main(path: Path, folder: Path) -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the FMU prints must not pass for a reply

    def reply(value: Any) -> None:
        replies.write(pickle.dumps(value))

    try:
        choice = pickle.load(requests)
        with closing(Instance(unpack(path, folder), folder, choice)) as instance:
            reply(instance.signals)
            while True:
                reply(instance.read())
                instance.step(*pickle.load(requests))
    except EtaloopError as error:
        reply(error)
    finally:
        shutil.rmtree(folder, ignore_errors=True)  # the parent may have been killed


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):  # the parent has finished
        main(*map(Path, sys.argv[1:]))
