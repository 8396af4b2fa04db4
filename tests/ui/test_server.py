"""The page's server as a process: who is refused, and what bad requests come to."""

import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from controller.client import Connection
from controller.ui.commands import Commands
from protocol.errors import Refusal
from tests.support.processes import is_running, wait_for
from tests.support.served_page import ServedPage
from tests.support.wire_plant import WirePlant

MANUAL = json.dumps({"command": "manual", "u": [3.0]})


@pytest.fixture
def rig(bench):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon = bench.daemon(limits={"u_min": [-5.0], "u_max": [5.0], "response_time": np.inf})
    served = ServedPage(bench, "ui", "--rig", daemon.rig)
    wait_for(lambda: (served.ask("frame")["status"] or {}).get("connected"))
    return plant, daemon, served


def test_off_loopback_or_without_the_secret_the_origin_and_the_host_nothing_is_read_or_moved(rig):
    plant, daemon, served = rig
    own, port = served.path, served.port
    with open("/proc/net/tcp") as table:
        listening = [line.split()[1] for line in table if line.split()[3] == "0A"]
    assert [place for place in listening if place.endswith(f":{port:04X}")] == [f"0100007F:{port:04X}"]
    strangers = [
        (path, {}) for path in ("/", "//", own[:-2] + "/", own[:-1], f"/{'0' * 32}/", "/%2e%2e" + own)
    ]
    origins = ("null", "http://page.invalid", f"http://127.0.0.1:{port + 1}", f"https://127.0.0.1:{port}")
    strangers += [(own, {"Origin": origin}) for origin in origins]
    hosts = ("", f"page.invalid:{port}", f"127.0.0.1.page.invalid:{port}", f"localhost.page.invalid:{port}")
    strangers += [(own, {"Host": host, "Origin": f"http://{host}"}) for host in hosts]
    strangers += [(own, {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"})]
    for path, headers in strangers:
        for resource, body in (("", None), ("frame", None), ("main.js", None), ("command", MANUAL)):
            status, text = served.request(path + resource, body, headers)
            assert status == 403 and own[1:-1] not in text, (path, headers, resource)
    plant.wait_ticks(20)
    assert daemon.status()["state"] == "idle" and not plant.column("u").any()

    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert served.request(own + "command", MANUAL, tunnel)[0] == 200
    wait_for(lambda: plant.u == [3.0])


@pytest.mark.slow
def test_bad_requests_get_a_reason_and_move_nothing(rig):
    plant, _, served = rig
    assert served.request(served.path + "command", MANUAL + " " * 2**21)[0] == 413
    assert served.request(served.path + "command", iter([MANUAL.encode()]))[0] == 411
    for resource in ("../server.py", "command?" + "command=manual", "/etc/passwd"):
        assert served.request(served.path + resource)[0] == 404
    bodies = ["", "[]", "[" * 100_000, b"\xff", '{"command": []}', '{"command": "set_gain"}']
    bodies += ['{"command": "manual", "u": [NaN]}', '{"command": "manual", "u": "\\ud800"}']
    bodies += ['{"command": "stop", "timeout": 0}', f'{{"command": "manual", "u": [{10**30}]}}']
    asked = [("command", body) for body in bodies] + [("frame?span=x", None), ("profile", "nothing")]
    for resource, body in [*asked, ("download?kind=../x", ""), ("download?kind=c", "")]:
        reply = served.ask(resource, body)
        assert not reply["ok"] and reply["error"], (resource, body)
    assert served.ask(f"frame?span={10**30}&last=-5&columns={10**9}")["ok"]
    assert not plant.column("u").any() and "warning" not in served.process.output


@pytest.mark.slow
def test_browsers_that_hang_do_not_hold_up_a_stop_and_the_rig_outlives_the_page(rig):
    plant, daemon, served = rig
    served.ask("command", MANUAL)
    plant.wait_until_driven()
    hung = [socket.create_connection(("127.0.0.1", served.port)) for _ in range(20)]
    for browser in hung:
        browser.sendall(f"GET {served.path}frame HTTP/1.1\r\n".encode())
    assert served.ask("command", {"command": "stop"})["ok"]
    plant.wait_until_safe()
    served.ask("command?stops=1", MANUAL)
    assert served.process.end() == 0
    assert daemon.wait_ticks(20)["state"] == "manual"
    for browser in hung:
        browser.close()


@pytest.mark.slow
def test_a_stop_does_not_wait_for_an_upload_to_be_read(rig):
    plant, _, served = rig
    served.ask("command", MANUAL)
    plant.wait_until_driven()
    server = Path("/proc", str(served.process.pid))

    def readers():
        found = []
        for listing in server.glob("task/*/children"):
            with suppress(OSError):
                found += [
                    pid
                    for pid in listing.read_text().split()
                    if b"upload" in Path("/proc", pid, "cmdline").read_bytes()
                ]
        return found

    with ThreadPoolExecutor() as pool:
        upload = pool.submit(served.ask, "profile?name=long.csv", "t,y\n" + "1,2\n" * 400_000)
        wait_for(lambda: readers() or upload.done())
        [reader] = map(int, readers())
        os.kill(reader, signal.SIGSTOP)  # as a file that takes for ever
        try:
            assert served.ask("command", {"command": "stop"})["ok"]
            plant.wait_until_safe()
            assert not upload.done()
        finally:
            os.kill(reader, signal.SIGCONT)
        assert upload.result()["error"].startswith("long.csv: it is too large: the limit is 10,000 points")
    assert "at most" in served.ask("command", MANUAL + " " * 2**20)["error"]


def test_a_command_that_a_stop_overtakes_at_the_daemon_does_not_undo_it(rig):
    plant, daemon, _ = rig
    commands, connection = Commands(), Connection(daemon.endpoint)

    class Slow:
        def ask(self, name, **fields):
            if name == "manual":
                commands.relay(connection, {"command": "stop"}, 0)
            return connection.ask(name, **fields)

    with pytest.raises(Refusal, match="Stop was pressed"):
        commands.relay(Slow(), json.loads(MANUAL), 0)
    assert daemon.status()["state"] == "idle"
    plant.wait_until_safe()


@pytest.mark.slow
def test_the_samples_up_to_a_bad_one_are_all_kept_with_the_fault(rig):
    plant, daemon, served = rig
    plant.wait_ticks(50)
    plant.tamper_once(lambda sample: [sample | {"y": [float("nan")]}])
    last = daemon.wait_until(lambda status: status["fault"])["tick"]
    frame = wait_for(lambda: (frame := served.ask("frame?columns=4000"))["events"] and frame)
    assert frame["plot"]["k"] == list(range(last + 1)) and frame["plot"]["y"][0][-2:] == [0.0, None]
    assert [event["kind"] for event in frame["events"]] == ["fault"]


@pytest.mark.slow
def test_it_keeps_to_the_rig_that_it_found_first(bench):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    served = ServedPage(bench, "ui")
    assert "no daemon is running" in served.ask("frame")["trouble"]
    bench.daemon("--arm", control={})
    wait_for(lambda: not served.ask("frame")["trouble"])
    plant.wait_until_driven()
    bench.daemon(name="other", control={}, plant={"endpoint": "ipc://nobody.sock"})
    wait_for(lambda: len(list((bench.folder / "sockets").glob("*.sock"))) == 2)
    assert served.ask("command", {"command": "stop"})["ok"]
    plant.wait_until_safe()
    result = bench.run("ui", "--port", served.port, "--rig", "rig.toml")
    assert result.returncode == 1 and "another --port" in result.stderr


@pytest.mark.slow
def test_the_demo_opens_on_a_cold_idle_hotend_that_learns_when_armed(bench):
    served = ServedPage(bench, "demo", "--ui", "--log", "kept.mcap")
    status = wait_for(lambda: (status := served.ask("frame")["status"])["y"] and status)
    assert (status["state"], status["y"]) == ("idle", [pytest.approx(25, abs=1)])
    served.ask("command", {"command": "arm"})
    wait_for(lambda: served.ask("frame")["status"]["y"][0] > 100)
    assert served.process.end() == 0 and (bench.folder / "kept.mcap").exists()
    assert not any(map(is_running, status["processes"].values()))
