"""`etaloop run`, forked from a process that has loaded its libraries, which takes a third of a test's time.

The daemon is a real process, and starts its loop and its learner as ever. This file is also that parent.
"""

import atexit
import json
import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from functools import cache


def _pair():
    return socket.socketpair(type=socket.SOCK_SEQPACKET)


@cache
def _parent():
    ours, theirs = _pair()
    with theirs:
        process = subprocess.Popen(["env", "--default-signal", sys.executable, "-P", __file__], stdin=theirs)
    atexit.register(lambda: (ours.close(), process.wait()))
    return ours


class Forked:
    """As much of a Popen as the tests use."""

    def __init__(self, arguments, cwd, env, output):
        self._news, theirs = _pair()
        with theirs:
            request = json.dumps([arguments, str(cwd), env]).encode()
            socket.send_fds(_parent(), [request], [theirs.fileno(), output.fileno()])
        self.pid, self.returncode = int(self._news.recv(16)), None

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            with self._news:
                self.returncode = int(self._news.recv(16))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired("etaloop run", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _fork_for_each_request():
    """Returns only in a new daemon. Each has a parent of its own, which tells its id and its exit status."""
    requests = socket.socket(fileno=os.dup(0))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, descriptors, *_ = socket.recv_fds(requests, 2**18, 2)
        if not request:
            sys.exit()
        if not os.fork():
            break
        for descriptor in descriptors:
            os.close(descriptor)
    requests.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    (news, output), (arguments, cwd, env) = descriptors, json.loads(request)
    if pid := os.fork():
        os.write(news, b"%d" % pid)
        os.write(news, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    os.close(news)
    for source, stream in ((os.open(os.devnull, os.O_RDONLY), 0), (output, 1), (output, 2)):
        os.dup2(source, stream)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = arguments


if __name__ == "__main__":
    import gc

    import controller.runtime.supervisor.process  # noqa: F401
    from controller.cli.main import main

    gc.freeze()  # or each daemon would copy all of those libraries' pages when it collects
    _fork_for_each_request()
    main()
