"""`etaloop ctl`: command a running daemon."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option, Typer

from controller.cli.file_work import MARKS, Decimal
from controller.cli.options import DaemonKey, Endpoint, RigPath, SecretKey, numbers, parse_numbers, warn
from controller.cli.status_text import preview_lines, status_lines
from controller.cli.sweep import get_sweep, sweep
from controller.client import Connection, held_outputs
from protocol.control_messages import State
from protocol.errors import Refusal

app = Typer(no_args_is_help=True)

Blend = Annotated[int, Option(help="Fade from the old gain to the new over this many ticks.", min=0)]


def _when(reply: dict[str, object]) -> str:
    return f"from tick {reply['tick']}" if reply["armed"] else "from the next `arm`"


@app.callback()
def connect(
    context: Context,
    endpoint: Endpoint = None,
    rig: RigPath = None,
    secret_key: SecretKey = None,
    daemon_key: DaemonKey = None,
) -> None:
    """Command a running daemon."""
    context.obj = Connection(endpoint, rig, secret_key, daemon_key)


@app.command()
def status(
    context: Context,
    as_json: Annotated[bool, Option("--json", help="Print the whole reply as JSON.")] = False,
) -> None:
    """Show the state, the signals, learning, timing and any fault."""
    reply = context.obj.ask("status")
    lines = (f"{label:<10} {text}" for label, text in status_lines(reply))
    print(json.dumps(reply, indent=2) if as_json else "\n".join(lines))


@app.command()
def arm(
    context: Context,
    resume: Annotated[bool, Option("--resume", help="Regulate on the last gain, without learning.")] = False,
) -> None:
    """Start driving the plant: learn a new gain, or with --resume go on with the last."""
    print(f"armed from tick {context.obj.ask('arm', resume=resume)['tick']}")
    warn(*context.obj.ask("status")["warnings"])


@app.command()
def stop(context: Context) -> None:
    """Apply the safe input, and go idle. Fails unless the plant takes it."""
    confirmed = context.obj.stop()["safe_input"] == "confirmed"
    print(f"stopped: the plant has {'taken' if confirmed else 'been sent'} its safe input")


@app.command()
def reset(context: Context) -> None:
    """Clear a fault, reconnecting if need be. Does not arm."""
    context.obj.ask("reset")
    print("idle. Go on with the last gain by `etaloop ctl arm --resume`, or learn anew with `arm`.")
    warn(*context.obj.ask("status")["warnings"])


@app.command()
def relearn(
    context: Context, amplitude: Annotated[Any, numbers("The test signal's RMS, this time.")] = None
) -> None:
    """Explore again, and learn a new gain."""
    print(f"exploring from tick {context.obj.ask('relearn', amplitude=amplitude)['tick']}")


@app.command()
def forget(context: Context) -> None:
    """Say that it is a different rig now: drop its gains, its model and its setpoint. Only while idle."""
    context.obj.ask("forget")
    print("forgotten. Check that the sensors are in place, then learn the rig with `etaloop ctl arm`.")


@app.command()
def accept(context: Context) -> None:
    """End the exploration now, with the gain that the data so far give, if it is firm."""
    reply = context.obj.ask("accept")
    print(f"{reply['message']}; it is in from tick {reply['tick']}")


@app.command()
def tune(
    context: Context,
    speed: Annotated[float | None, Option(help="1 is etaloop's choice; above is brisker.")] = None,
    qy: Annotated[Any, numbers("The weight of each output.", "--Qy", "--qy")] = None,
    r: Annotated[Any, numbers("The weight of each input.", "--R", "--r")] = None,
    preview: Annotated[bool, Option("--preview", help="Only say what the model predicts.")] = False,
) -> None:
    """Design the gain anew, with no new exploration."""
    reply = context.obj.ask("tune", speed=speed, Qy=qy, R=r, preview=preview)
    if preview:
        print("\n".join(preview_lines(reply)))
        return
    print(f"the new gain is in {_when(reply)}")
    if speed and reply["speed"] and reply["speed"] < speed:
        warn(f"the margins allow a speed of only {reply['speed']:.2g}")


app.command()(sweep)
app.command()(get_sweep)


@app.command()
def get_gain(context: Context) -> None:
    """Print the running gain, as a gain file."""
    print(json.dumps(context.obj.ask("get_gain")["gain"]))


@app.command()
def set_gain(
    context: Context,
    file: Annotated[Path, Argument(help="A gain file; K alone keeps the internal model.", readable=False)],
    force: Annotated[bool, Option("--force", help="Even if it is provisional or looks unstable.")] = False,
    blend: Blend = 0,
) -> None:
    """Swap a gain in, between two ticks."""
    from controller.model.gain_file import load_gain, read_gain_file

    content = read_gain_file(file)
    if not isinstance(content, dict) or "G1" in content or "K" not in content:
        load_gain(file)  # a bad file is the file's fault, not the daemon's refusal
    reply = context.obj.ask("set_gain", gain=content, force=force, blend=blend)
    print(f"the gain is in {_when(reply)}")
    warn(*reply.get("warnings", ()))


@app.command()
def rollback(context: Context, blend: Blend = 0) -> None:
    """Bring the previous gain back. The setpoint stays."""
    reply = context.obj.ask("rollback", blend=blend)
    if context.obj.ask("status")["gain"]["source"] == "none":
        print("there was no gain before: the plant is sent its safe input. `restore` undoes this.")
    else:
        print(f"the previous gain is back {_when(reply)}")


@app.command()
def restore(context: Context, blend: Blend = 0) -> None:
    """Bring back the gain that the latest rollback dropped."""
    print(f"the dropped gain is back {_when(context.obj.ask('restore', blend=blend))}")


@app.command(context_settings={"ignore_unknown_options": True})  # so that -1.5 is a value
def setpoint(
    context: Context,
    values: Annotated[list[str], Argument(help="One value for each held output.")],
    blend: Annotated[int, Option(help="Move to them in a straight line over this many ticks.", min=0)] = 0,
    force: Annotated[bool, Option("--force", help="Even where the model is a guess, or says no.")] = False,
    rate: Annotated[Any, numbers("Move no faster than this, per second.")] = None,
) -> None:
    """Hold the outputs at these values."""
    y = parse_numbers(" ".join(values))
    reply = context.obj.ask("setpoint", y=y, blend=blend, force=force, rate=rate)
    print(f"setpoint {y} from tick {reply['tick']}")
    warn(*reply["warnings"])


@app.command()
def profile(
    context: Context,
    file: Annotated[Path, Argument(help="A table: the time, then each held output.", readable=False)],
    repeat: Annotated[bool, Option("--repeat", help="Begin again at its end, until told otherwise.")] = False,
    sheet: Annotated[str | None, Option(help="The sheet, if the workbook has several.")] = None,
    decimal: Decimal = None,
    preview: Annotated[bool, Option("--preview", help="Only say what the model predicts.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print the whole reply as JSON.")] = False,
) -> None:
    """Follow straight lines through the points of a table, then hold the last."""
    from controller.analysis.recordings.profile import read_profile

    status = context.obj.ask("status")
    if "outputs" not in status:
        raise Refusal("the plant has not answered yet. See `etaloop ctl status`.")
    t, y = read_profile(file, [one["name"] for one in held_outputs(status)], sheet, MARKS.get(decimal))
    reply = context.obj.ask("profile", t=t.tolist(), y=y.tolist(), repeat=repeat, preview=preview)
    if as_json:
        print(json.dumps(reply))
    elif preview:
        _show_preview(reply, status)
    else:
        print(f"following {len(t):,} point(s) over {t[-1]:g} s from tick {reply['tick']}")
    warn(*reply["warnings"])


def _show_preview(reply: dict[str, Any], status: dict[str, Any]) -> None:
    print(f"nothing has changed. Over {reply['t'][-1]:g} s the model expects:")
    for side, key in (("inputs", "u"), ("outputs", "y")):
        for channel, *values in zip(status[side], *reply[key], strict=True):
            print(f"  {channel['name']} from {min(values):.4g} to {max(values):.4g}")
    errors = zip(held_outputs(status), reply["largest_error"], reply["largest_error_at"], strict=True)
    for output, error, at in errors:
        print(f"  a largest error of {error:.3g} in {output['name']}, at {at:g} s")


@app.command(context_settings={"ignore_unknown_options": True})
def manual(
    context: Context,
    values: Annotated[
        list[str] | None, Argument(help="One value for each input. Without any, they stay as they are.")
    ] = None,
) -> None:
    """Set the inputs by hand. The output limits still apply."""
    reply = context.obj.ask("manual", u=parse_numbers(" ".join(values)) if values else None)
    u = ", ".join(f"{value:.6g}" for value in reply["u"])
    print(f"manual, with the input at {u} from tick {reply['tick']}. `arm --resume` goes back to the gain.")


@app.command()
def wait(
    context: Context,
    state: Annotated[State, Argument(help="The state to wait for.")] = State.REGULATING,
    timeout: Annotated[float, Option(help="Seconds after which to give up.", min=0)] = 3600.0,
) -> None:
    """Wait until the daemon is in a state. Fails on a fault, or if learning ends without a gain."""
    print(f"{state} at tick {context.obj.wait(state, timeout)['tick']}")
