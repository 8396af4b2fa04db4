import codecs
import contextlib
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.runtime.supervisor.rig_setup import check_before_connecting
from drivers.registry import link_settings
from drivers.zmq_link import ZmqKeys
from protocol.errors import BadInput
from protocol.rig import Rig, load_rig
from protocol.rig_file import RigFile
from protocol.schema import known_keys, parse_toml
from tests.support.fuzz import mutated
from tests.support.processes import toml

DEPLOY = Path(__file__).parents[2] / "deploy"
TEXT = (DEPLOY / "aircraft.toml").read_text()


def changed(key, value):
    content = parse_toml(TEXT)
    table, _, name = key.rpartition(".")
    (content.setdefault(table, {}) if table else content)[name] = value
    return content


def check(content):
    rig = Rig(Path("rig.toml"), toml(content))
    check_before_connecting(rig, lockstep=False)
    link_settings(rig)
    return rig


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a" + ".a" * 3000 + " = 1", "limit is 8 levels"),
        ("[" + " . ".join(['"a"', "'b.'", "c"] * 1000) + "]", "limit is 8 levels"),
        ("a = {" + "b." * 3000 + "b = 1}", "limit is 8 levels"),
        ("a = " + "[" * 100 + "]" * 100, "limit is 8 levels"),
        ("a = " + "{a = " * 2000, "limit is 8 levels"),
        ("".join(f"[t{n}]\n" for n in range(6000)), "over 5,000 keys"),
        ("a = 0x" + "f" * 5000, "huge number"),
    ],
    ids=lambda value: value[:12],
)
def test_a_rig_file_past_the_limits_is_refused(line, words):
    with pytest.raises(BadInput, match=words):
        Rig(Path("rig.toml"), f"{line}\n{TEXT}")


def test_dots_in_comments_and_texts_are_no_keys():
    text = f'# {"." * 80} {"=" * 80}\nname = "1.3.6.1.4.1.9.9.13.1.3.1.3"  # 1.3.6.1.4.1.9.9.13.1.3.1.3\n'
    assert parse_toml(text) == {"name": "1.3.6.1.4.1.9.9.13.1.3.1.3"}


@pytest.mark.parametrize("path", [p for p in sorted(DEPLOY.glob("*.toml")) if "model" not in p.name], ids=str)
def test_the_example_rigs_load(path):
    rig = load_rig(path)
    check_before_connecting(rig, lockstep=False)
    link_settings(rig)
    assert (rig.u_min <= rig.u_safe).all()


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF16_BE, "utf-16-be"),
     (b"", "cp1252")],
)  # fmt: skip
def test_a_file_saved_on_windows_works(tmp_path, mark, encoding):
    text = TEXT + '[channels]\noutput_units = ["°C"]\n'
    (path := tmp_path / "rig.toml").write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    assert load_rig(path).file == Rig(path, text).file


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_other_wide_text_is_refused_with_the_way_to_save_it(tmp_path, encoding):
    (path := tmp_path / "rig.toml").write_text(TEXT, encoding)
    with pytest.raises(BadInput, match="Save it as UTF-8"):
        load_rig(path)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("channels.roles", ["held", "boss"], "channels.roles must be a list of held, free"),
        ("channels.roles", ["free"], "at least one held output"),
        ("channels.roles", ["held", "disturbance"], "feeds every output back"),
        ("channels.wrap", [-360], "channels.wrap must have a value for each"),
        ("regulation.setpoint_rate", [0], "setpoint_rate must be above 0"),
        ("limits.u_resolution", [-1], "limits.u_resolution must be a step"),
        ("limits.u_resolution", [1e6], "limits.u_resolution must be a step"),
        ("limits.u_resolution", [7], "u_safe must be u_min plus a multiple"),
        ("limits.u_hold", 10, "Add limits.u_resolution"),
        ("realtime.cpu", "1", 'realtime.cpu: wanted a number from 0 to 4095, or "any"'),
        ("realtime.cpu", True, 'or "any"; found True'),
        ("realtime.cpu", -1, 'or "any"; found -1'),
        ("perod", 0.1, "unknown key perod. Did you mean period?"),
        ("limits.umax", [1], "Did you mean limits.u_max?"),
        ("cost.qy", 1, "Did you mean cost.Qy?"),
        ("learning.amplitude", 1, "Did you mean excitation.amplitude?"),
        ("limit.u_min", [1], "Did you mean limits?"),
        ("period", -1, "period must be greater than or equal to 0.00001; found -1"),
        ("period", "0.1", "period must be a valid number; found '0.1'"),
        ("period", None, "period is missing"),
        ("plant.driver", "zeromq", "one of 'zmq', 'serial', 'tclab'"),
        ("plant.driver", "serial", "plant.endpoint does not go with"),
        ("plant.endpoint", "127.0.0.1:5601", "must look like tcp://"),
        ("plant.endpoint", "tcp://rig.invalid:5601", "trusted_network"),
        ("plant.timeout", 0.001, "longer than the period"),
        ("control.endpoint", "tcp://*:5602", "control.allowed_clients"),
        ("limits.u_max", [1, 2], "must have 1 value(s); found 2"),
        ("limits.u_max", [-30], "below limits.u_max; found [-25.0] and [-30.0]"),
        ("limits.u_min", [1], "u_safe is required"),
        ("limits.u_safe", [26], "limits.u_safe must lie between"),
        ("limits.u_min", [True], "limits.u_min: wanted a number"),
        ("limits.y_min", [9], "y_min must be below"),
        ("cost.R", 0, "cost.R must be positive"),
        ("cost.Qy", [[1, 2], [0, 1]], "cost.Qy must be symmetric"),
        ("excitation.amplitude", 0, "excitation.amplitude must be above 0"),
        ("internal_model.poles", [0.5, 1.0, 0.2], "between -1 and 1"),
        ("internal_model.A_eps", [[0.5]], "A_eps must have shape 3x3; found 1x1"),
        ("learning.pid", {"kp": 1, "Ti": 2}, "ki = kp/Ti"),
        ("learning.method", "none", "learning.start_gain"),
        ("learning.start_gain", "absent.json", "cannot read the gain file"),
        ("regulation.setpoint", [7], "between limits.y_min and y_max"),
    ],
)
def test_a_mistake_names_its_key_and_what_is_wanted(key, value, words):
    with pytest.raises(BadInput) as error:
        check(changed(key, value))
    assert words in str(error.value)


@pytest.mark.parametrize(
    ("line", "words"),
    [("period = 0,01", "decimal point"), ("period = .01", "digit on each side"), ("period = “1”", 'write "')],
)
def test_a_syntax_slip_shows_its_line_and_the_remedy(line, words):
    with pytest.raises(BadInput, match="line 2") as error:
        Rig(Path("rig.toml"), TEXT.replace("period = 0.01", line))
    assert line in str(error.value)
    assert words in str(error.value)


def test_a_trusted_network_opens_the_plant_link_and_not_the_control_socket():
    content = changed("plant.endpoint", "tcp://rig.invalid:5601")
    content["plant"]["trusted_network"] = True
    assert link_settings(check(content)).address == "tcp://rig.invalid:5601"
    with pytest.raises(BadInput, match=r"control\.endpoint"):
        check(content | {"control": {"endpoint": "tcp://rig.invalid:5602"}})


def test_by_default_a_heater_is_explored_with_room_for_the_test_signal():
    content = changed("limits.u_min", [0])
    assert check(content).u0.tolist() == [1.0]


def assert_refused_or_sound(text):
    with contextlib.suppress(BadInput):
        rig = Rig(Path("rig.toml"), text)
        check_before_connecting(rig, lockstep=False)
        link_settings(rig)
        assert np.isfinite([rig.u_min, rig.u_max]).all()
        assert ((rig.u_min <= [rig.u_safe, rig.u0]) & (rig.u_max >= [rig.u_safe, rig.u0])).all()


@pytest.mark.filterwarnings("error")
def test_fuzzed_values_are_refused_or_sound():
    rng, content = random.Random(0), changed("learning.pid", {"kp": [1.0], "ki": 0.5})
    keys = [key for key in known_keys(RigFile) + known_keys(ZmqKeys, "plant.") if key.count(".") == 1]
    for _ in range(3000):
        source = rng.choice([content, changed(rng.choice(keys), rng.choice([1.0, [1.0], "x", 3, True]))])
        if isinstance(spoilt := mutated(rng, source), dict):
            assert_refused_or_sound(toml(spoilt))


@given(st.integers(0, len(TEXT)), st.integers(0, 9), st.text(max_size=4))
def test_fuzzed_text_is_refused_or_sound(at, cut, insert):
    assert_refused_or_sound(TEXT[:at] + insert + TEXT[at + cut :])


@pytest.mark.parametrize(
    ("regulation", "words"),
    [
        ({"setpoint_max": None}, "Give both"),
        ({"setpoint_max": [-2.0]}, "must be below setpoint_max"),
        ({"setpoint_max": [5.0]}, "must lie between limits.y_min and y_max"),
        ({"setpoint": [3.0]}, "must lie between setpoint_min and setpoint_max"),
        ({"speed": 0}, "regulation.speed must be greater"),
    ],
)
def test_a_working_range_stands_in_for_the_amplitude_and_must_be_sound(regulation, words):
    limits = {"u_min": [0.0], "u_max": [1.0], "y_max": [5.0]}
    content = {"period": 0.1, "plant": parse_toml(TEXT)["plant"], "limits": limits}
    working = {"setpoint_min": [1.0], "setpoint_max": [2.0]}
    assert check(content | {"regulation": working}).surveys(1)
    with pytest.raises(BadInput, match=words):
        check(content | {"regulation": working | regulation})


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"channels": {"roles": ["held"], "outputs": ["a", "b"]}}, "one role for each of 2"),
        ({"regulation": {"setpoint": [1, 2]}}, "for the held outputs alone, must have 1"),
        ({"learning": {"pid": {"kp": [1, 2, 3]}}}, "a number for each output"),
        (
            {"channels": {"roles": ["held", "monitor"]}, "learning": {"pid": {"kp": [1, 2]}}},
            "role is monitor",
        ),
    ],
)
def test_lists_must_suit_the_roles(tables, words):
    content = parse_toml((DEPLOY / "motor.toml").read_text()) | {"channels": {"roles": ["held", "free"]}}
    del content["limits"]["y_min"], content["limits"]["y_max"]
    with pytest.raises(BadInput, match=words):
        check(content | tables)
