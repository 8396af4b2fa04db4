"""What a daemon remembers from the one before it, judged by the block's true temperature."""

import json
import re
import signal
from contextlib import closing

import numpy as np
import pytest

from controller import api
from tests.runtime.heater import HELD, LIMIT, PID, RANGE, ROOM, TAU, Oven, detach, latest_gain, saved_gain
from tests.support.learned import LATEST
from tests.support.processes import Bench, wait_for


@pytest.fixture(scope="module")
def saved():
    return json.loads(saved_gain(Oven).read_text())


@pytest.fixture
def oven(bench, saved):
    """It has been surveyed, and has held HELD."""
    put(bench, saved)
    return Oven(bench)


def put(bench, gain, name=LATEST):
    (bench.folder / name).parent.mkdir(exist_ok=True)
    (bench.folder / name).write_text(json.dumps(gain))


@pytest.mark.slow
def test_the_same_command_line_goes_on_at_the_setpoint_and_surveys_nothing(bench, oven, saved):
    for _ in range(2):
        status = oven.power_up()
        assert (status["state"], status["gain"]["source"], status["guard"]) == (
            "regulating",
            "learned",
            "model",
        )
        oven.assert_holds(HELD)
    assert oven.temperatures().max() < HELD + 0.25 * (HELD - ROOM)  # the block leads its sensor
    assert latest_gain(bench, HELD) == saved


@pytest.mark.slow
def test_an_idle_daemon_resumes_it_and_learning_again_is_asked_for_by_name(bench, oven):
    assert oven.power_up(None)["setpoint"] == [HELD]
    oven.assert_is_left_cold()
    oven.daemon.wait_for_output("arm --resume")
    oven.daemon.do("arm", resume=True)
    oven.assert_holds(HELD)
    assert oven.power_up("--relearn")["state"] == "exploring"
    oven.daemon.wait_for_state("regulating", 300)
    oven.assert_holds(HELD)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "fields", "ending"),
    [
        ("setpoint", {"y": [190.0], "rate": [0.001]}, signal.SIGKILL),
        ("profile", {"t": [60_000], "y": [190.0]}, signal.SIGTERM),
    ],
)
def test_a_ramp_or_profile_that_was_cut_short_holds_where_it_had_come_to(
    bench, oven, command, fields, ending
):
    oven.power_up()
    oven.assert_holds(HELD)
    oven.daemon.do(command, **fields)
    wait_for(lambda: api.load_gain(bench.folder / LATEST).y0 > HELD + 5)
    status = oven.power_up(ending=ending)
    (reached,), (setpoint,) = oven.temperatures(oven.since - 10)[:1], status["setpoint"]
    assert setpoint == pytest.approx(reached, abs=3.0) and HELD + 5 < setpoint < 185
    assert "to 190 was cut short" in " ".join(status["warnings"])
    oven.assert_holds(setpoint)
    oven.daemon.do("setpoint", y=[HELD])
    assert "cut short" not in " ".join(oven.daemon.status()["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"limits": {"u_max": [100.0]}}, "limits.u_max was [1.0], and is [100.0] here"),
        ({"channels": {"output_units": ["°F"]}}, "channels.output_units was ['°C'], and is ['°F'] here"),
        ({"channels": {"outputs": ["lid"]}}, "channels.outputs was ['block']"),
        ({"period": 2.0}, "period of 1 s"),
        ({"regulation": {"setpoint_min": 60.0, "setpoint_max": 80.0}}, "outside the working range, 60 to 80"),
        (
            {"regulation": {"setpoint_min": 60.0, "setpoint_max": 80.0}, "limits": {"y_max": 90.0}},
            "outside the working range",
        ),
    ],
)
def test_a_gain_or_a_setpoint_that_does_not_fit_is_not_used_and_not_lost(bench, oven, saved, changes, words):
    status = oven.power_up(**changes)
    assert status["state"] == "idle" and words in status["not_armed"]
    assert not oven.daemon.ask("arm", resume=True)["ok"]
    oven.assert_is_left_cold()
    with pytest.raises(api.Refusal, match=re.escape(words)):
        api.Daemon(oven.daemon.endpoint).wait()
    assert json.loads((bench.folder / LATEST).read_text()) == saved
    exported = bench.run("export", LATEST, "--rig", "rig.toml", "--out", "oven.c")
    assert exported.returncode and words in exported.stderr and not (bench.folder / "oven.c").exists()


@pytest.mark.slow
def test_a_saved_gain_that_is_out_of_range_takes_a_setpoint_while_idle_and_resumes_there(bench, oven):
    before = oven.power_up(regulation={"setpoint_min": 100.0, "setpoint_max": 120.0})
    assert "Give a setpoint inside it" in before["not_armed"]
    assert "needs a loop" in oven.daemon.ask("setpoint", y=[110.0], blend=50)["error"]
    for setpoint in (115.0, 110.0):
        oven.daemon.do("setpoint", y=[setpoint])
    status = oven.daemon.status()
    assert (status["state"], status["not_armed"], status["gain"]["id"]) == (
        "idle",
        None,
        before["gain"]["id"],
    )
    oven.assert_is_left_cold()
    oven.daemon.do("arm", resume=True)
    oven.assert_holds(110.0)


@pytest.mark.slow
def test_a_named_start_gain_is_checked_likewise(bench, oven):
    named = {"method": "none", "start_gain": LATEST}
    status = oven.power_up(learning=named, regulation={"setpoint_max": 120.0})
    assert "outside the working range" in status["not_armed"]
    oven.assert_is_left_cold()
    oven.power_up(learning=named, regulation={"setpoint_max": 120.0, "setpoint": 110.0})
    oven.assert_holds(110.0)


@pytest.mark.slow
def test_a_gain_with_no_record_is_still_checked_on_its_input_range(bench, oven, saved):
    put(bench, {key: value for key, value in saved.items() if key != "rig"})
    assert "limits.u_max" in oven.power_up(limits={"u_max": [100.0]})["not_armed"]
    oven.power_up()
    oven.assert_holds(HELD)


@pytest.mark.slow
def test_the_later_of_an_edit_and_a_command_sets_the_setpoint(bench, oven):
    oven.power_up(regulation={"setpoint": 150.0})
    oven.assert_holds(150.0)
    oven.daemon.do("setpoint", y=[120.0])
    latest_gain(bench, 120.0)
    assert oven.power_up(regulation={"setpoint": 150.0})["setpoint"] == [120.0]
    assert oven.power_up(regulation={"setpoint": 160.0})["setpoint"] == [160.0]


def test_a_pid_that_the_rig_file_names_runs_at_the_last_setpoint(bench):
    oven, learning = Oven(bench), {"method": "none", "pid": PID}
    oven.power_up(learning=learning)
    oven.daemon.do("setpoint", y=[HELD])
    latest_gain(bench, HELD)
    status = oven.power_up(learning=learning | {"pid": PID | {"kp": 0.02}})
    assert (status["setpoint"], status["gain"]["source"]) == ([HELD], "start")


@pytest.mark.slow
def test_the_guards_model_outlives_a_rollback_to_a_pid(bench, oven):
    oven.power_up(learning={"pid": PID})
    oven.daemon.do("rollback")
    status = oven.power_up(learning={"pid": PID}, ending=signal.SIGTERM)
    assert (status["state"], status["gain"]["source"], status["guard"]) == ("regulating", "start", "model")
    assert "plant" not in latest_gain(bench, status["setpoint"][0])


@pytest.mark.slow
def test_two_rigs_of_one_name_that_share_a_folder_keep_their_own_gains(bench, oven, saved):
    oven.power_up()
    (bench.folder / "other").mkdir()
    with closing(Bench(bench.folder / "other", forks=True)) as elsewhere:
        other, shared = Oven(elsewhere), {"directory": "../runs"}
        assert other.power_up(log=shared)["state"] == "exploring"
        other.daemon.do("stop")
        other.daemon.do("set_gain", gain=saved)
        other.daemon.do("arm", resume=True)
        other.daemon.do("setpoint", y=[170.0])
        assert other.power_up(log=shared, ending=signal.SIGTERM)["setpoint"] == [170.0]
    assert oven.power_up()["setpoint"] == [HELD] and latest_gain(bench, HELD) == saved


@pytest.mark.slow
def test_a_rig_keeps_its_own_files_when_the_one_before_it_has_gone(bench, oven):
    put(bench, {"rig": "../gone/rig.toml", "fault": None}, "runs/rig-state.json")
    put(bench, {"rig": "../rig.toml", "fault": "it was loose"}, "runs/rig-2-state.json")
    assert "it was loose" in oven.power_up()["fault"]


@pytest.mark.slow
def test_a_gain_that_may_be_another_rigs_stays_in_doubt_until_it_is_resumed(bench, oven):
    put(bench, {"rig": "../gone/rig.toml", "fault": None}, "runs/rig-state.json")
    status = oven.power_up()
    assert "another rig's" in status["not_armed"] and status["setpoint"] is None
    oven.daemon.do("manual", u=[0.0])
    assert "another rig's" in oven.power_up(ending=signal.SIGTERM)["not_armed"]
    oven.daemon.do("arm", resume=True)
    assert oven.power_up(ending=signal.SIGTERM)["setpoint"] == [HELD]


@pytest.mark.slow
@pytest.mark.parametrize("learning", [{}, {"method": "none", "pid": PID}])
def test_a_rig_that_was_left_below_its_range_is_not_heated_to_the_files_setpoint(bench, oven, learning):
    tables = {"regulation": {"setpoint": 180.0}, "learning": learning}
    oven.power_up(**tables)
    oven.daemon.do("setpoint", y=[50.0], force=True)
    latest_gain(bench, 50.0)
    assert "outside the working range" in oven.power_up(**tables)["not_armed"]
    oven.assert_is_left_cold()


@pytest.mark.slow
def test_a_ramp_that_is_stopped_outside_the_learned_range_can_be_resumed(oven):
    oven.power_up()
    oven.daemon.do("setpoint", y=[60.0], force=True)
    oven.wait_ticks(10 * TAU)
    oven.daemon.do("setpoint", y=[150.0], rate=[1e-6])
    oven.daemon.do("stop")
    oven.daemon.do("arm", resume=True)
    assert oven.daemon.status()["setpoint"] == pytest.approx([60.0], abs=1.0)


@pytest.mark.slow
def test_a_sensors_fault_outlives_restarts_until_reset(oven):
    oven.power_up()
    oven.assert_holds(HELD)
    detach(oven)
    cause = oven.daemon.wait_for_state("fault")["fault"]
    for flag in ("--arm", "--relearn", None):
        assert oven.power_up(flag)["fault"] == f"before the daemon restarted, {cause}"
        assert not oven.daemon.ask("arm", resume=True)["ok"]
        oven.assert_is_left_cold()
    oven.sensor = lambda y, k: y
    oven.daemon.do("reset")
    oven.power_up()
    oven.assert_holds(HELD)


def test_a_fault_of_the_link_does_not(oven):
    oven.power_up()
    oven.tamper_once(lambda sample: [b"junk"])
    oven.daemon.wait_for_state("fault")
    assert oven.power_up()["state"] == "regulating"


@pytest.mark.parametrize("text", ['{"rig": "../rig.toml", "fau', ""])
def test_a_damaged_state_file_is_a_fault(bench, oven, text):
    (bench.folder / "runs/rig-state.json").write_text(text)
    assert "may have held a fault" in oven.power_up()["fault"]
    oven.assert_is_left_cold()


@pytest.mark.slow
def test_a_sensor_that_came_off_during_the_outage_is_found_at_once(oven):
    oven.sensor = lambda y, k: ROOM + 0.1 * (y - ROOM)

    def stay_hot_until_driven(u):
        oven.x = oven.x if oven.column("u").any() else np.full(2, RANGE[1] - ROOM)
        return u

    oven.actuator = stay_hot_until_driven
    oven.power_up()
    assert "does not answer" in oven.daemon.wait_for_state("fault")["fault"]
    assert oven.temperatures().max() < RANGE[1] + 30


@pytest.mark.slow
def test_a_gain_that_was_rolled_back_is_not_resumed_unasked(oven):
    oven.power_up()
    oven.daemon.do("rollback")
    assert "taken out" in oven.power_up(ending=signal.SIGTERM)["not_armed"]
    oven.assert_is_left_cold()
    oven.daemon.do("arm", resume=True)
    oven.assert_holds(HELD)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "pid"), [(0.15, None), (0.4, None), (0.4, PID)])
def test_a_far_weaker_answer_is_learned_only_once_the_rig_is_said_to_be_another(bench, oven, share, pid):
    oven.sensor = lambda y, k: ROOM + share * (y - ROOM)
    oven.power_up("--relearn", learning={"pid": pid})
    assert "forget" in oven.daemon.wait_for_state("fault")["fault"]
    assert oven.temperatures().max() < LIMIT
    assert "during a fault" in oven.daemon.ask("forget")["error"]
    oven.daemon.do("reset")
    api.Daemon(oven.daemon.endpoint).forget()
    status = oven.power_up(None)
    assert (status["gain"]["source"], status["guard"], status["setpoint"]) == ("none", "default", None)
    (old,) = (bench.folder / "runs").glob("*-old-gain.json")
    assert api.load_gain(old).y0 == [HELD]


@pytest.mark.slow
def test_with_no_output_limits_the_working_range_gives_the_guard_its_room(oven):
    oven.power_up(limits={"y_min": None, "y_max": None})
    oven.assert_holds(HELD)
    detach(oven)
    assert "does not answer" in oven.daemon.wait_for_state("fault")["fault"]
    assert oven.temperatures().max() < HELD + np.ptp(RANGE)


@pytest.mark.slow
def test_the_kept_gain_outlives_a_rejected_one_and_a_relearn_that_is_broken_off(bench, oven):
    oven.power_up()
    daemon = oven.daemon
    kept = daemon.do("get_gain")["gain"]
    daemon.do("tune", speed=2)
    for command in ("rollback", "stop", "relearn", "stop"):
        daemon.do(command)
    daemon.do("arm", resume=True)
    assert daemon.do("get_gain")["gain"] == kept
    daemon.do("rollback")
    assert not daemon.ask("rollback")["ok"]
    daemon.do("restore")
    assert daemon.do("get_gain")["gain"] == kept


def test_no_swap_puts_a_gain_in_outside_the_range_that_it_has_seen(oven, saved):
    early = saved | {"plant": saved["plant"] | {"learned_range": [[100.0], [140.0]]}}
    oven.power_up()
    oven.daemon.do("set_gain", gain=early)
    oven.daemon.do("rollback")
    oven.daemon.do("setpoint", y=[190.0])
    for command, fields in [("restore", {}), ("set_gain", {"gain": early})]:
        assert "outside the learned range, 100 to 140" in oven.daemon.ask(command, **fields)["error"]
    oven.daemon.do("setpoint", y=[120.0])
    oven.daemon.do("restore")
    oven.wait_ticks(TAU)
    assert oven.daemon.status()["gain"]["source"] == "operator"
