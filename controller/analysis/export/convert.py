"""From one kind of file to another: all that `etaloop export` does."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from controller.analysis.export.bringing_in import read_mat_controller
from controller.analysis.export.c_code import c_code, c_identifier
from controller.analysis.export.linear import left_out, mat_file, python_script, unkept
from controller.analysis.export.pid_numbers import pid_numbers
from controller.analysis.export.pid_text import pid_file, pid_summary
from controller.analysis.own_files import require_replaceable, with_checksum
from controller.analysis.run_csv import write_run_csv
from controller.analysis.run_log import RunLog, read_run
from controller.analysis.swaps import read_swaps
from controller.design.period import missing_period
from controller.design.setpoint import out_of_range, with_integral_action, with_setpoint
from controller.design.warm_start import conditioned
from controller.model.gain import Gain
from controller.model.gain_file import load_gain, save_gain
from controller.runtime.supervisor.rig_setup import limits_of, suited, was_saved
from protocol.errors import BadInput, Refusal
from protocol.files import write_atomically
from protocol.mcap_file import MAGIC as MCAP_MAGIC
from protocol.names import Names
from protocol.rig import Rig, load_rig

FORMATS = {".py": "python", ".mat": "mat", ".c": "c", ".h": "c", ".json": "gain", ".csv": "csv"}
_PROVISIONAL = "the gain is provisional: the data cannot rule out that the loop is unstable"
_IMPORTED_BY_THE_SCRIPT = ("control.py", "numpy.py", "scipy.py", "matplotlib.py")


@dataclass(frozen=True)
class Options:
    format: str | None = None
    rig: Path | None = None
    period: float | None = None  # this and the next two are for a controller from MATLAB
    positive_feedback: bool = False
    add_delay: bool = False
    force: bool = False  # replace files that etaloop did not write


def convert(
    source: Path,
    out: Path,
    options: Options,
    warn: Callable[[str], None],
    tell: Callable[[str], None] = print,
) -> list[Path]:
    """Write `source` as `out`, and return the files written. `tell` gets the lines that sum up a PID."""
    form = options.format or FORMATS.get(out.suffix.lower())
    if form is None:
        raise BadInput(
            f"cannot tell the format from the name {out}. End it in {', '.join(FORMATS)}, or give --format."
        )
    kind = _kind(source)
    if any(kept and kept.exists() and out.exists() and out.samefile(kept) for kept in (source, options.rig)):
        raise BadInput(f"--out {out} would overwrite a file that is being read. Choose another name.")
    paired = form == "c" and out.suffix in (".c", ".h")
    paths = [out.with_suffix(".c"), out.with_suffix(".h")] if paired else [out]
    if form == "python" and out.name in _IMPORTED_BY_THE_SCRIPT:
        raise BadInput(f"a script named {out.name} would hide a library that it needs. Choose another name.")
    require_replaceable(paths, form, options.force)
    if kind != "mat" and (options.period is not None or options.positive_feedback or options.add_delay):
        raise BadInput("--period, --positive-feedback and --add-delay are for a .mat source. Leave them out.")
    if form == "csv":
        if kind != "run":
            raise BadInput(f"only a run log can be written as CSV, and {source} is none. Give a .mcap file.")
        write_run_csv(read_run(source), out)
        return [out]

    rig = load_rig(options.rig) if options.rig else None
    if kind == "run":
        run = read_run(source)
        gain = _last_gain(run, source, warn)
        rig = _recorded_rig(run, source) if rig is None and form in ("c", "pid") else rig
    elif kind == "mat":
        period = rig.period if rig and options.period is None else options.period
        gain = read_mat_controller(
            source, period=period, positive_feedback=options.positive_feedback, add_delay=options.add_delay
        )
    else:
        gain = load_gain(source, warn=warn)
    if warning := missing_period(gain, rig.period if rig else None):
        warn(warning)
    if rig:
        gain = suited(gain, rig, gain.outputs)
        gain = replace(gain, period=gain.period or rig.period)
    if gain.grade == "provisional":
        remedy = ". The PID's margins rest on the same model, so learn from more data first."
        warn(_PROVISIONAL + remedy * (form == "pid"))
    limits = limits_of(rig, rig.channels(gain.outputs)) if rig else None
    named = (limits.names if limits else Names()).put_into
    if form in ("python", "mat") and (note := left_out(gain, limits)):
        warn(named(note))
    if form == "c":
        tell("The C code does not adapt: its gain is fixed. If the plant changes, learn and export again.")
        return _write_c(gain, rig, paths, warn)
    if form == "gain":
        save_gain(gain, out)
    elif form == "pid":
        numbers = pid_numbers(gain, limits, warn)
        for note in unkept(gain, limits):
            warn(
                f"{named(note)}. Ramp the setpoint, or keep the learned gain, which --format c writes for "
                "firmware."
            )
        if rig and rig.u_resolution.any():
            warn("the PID takes no account of limits.u_resolution. Modulate its input, as slow PWM does.")
        write_atomically(out, pid_file(numbers, gain.roles).encode())
        tell(named("\n".join(pid_summary(numbers, gain.roles))))
    else:
        write_atomically(out, mat_file(gain) if form == "mat" else with_checksum(python_script(gain)))
    return paths


def _kind(source: Path) -> str:
    """The source's kind, by its first bytes where it has a signature."""
    try:
        if source.is_fifo():  # looking would use it up
            return "gain"
        with source.open("rb") as file:
            head = file.read(len(MCAP_MAGIC))
    except OSError as error:
        raise BadInput(f"cannot read {source}: {error.strerror}. Check the path.") from None
    suffix = source.suffix.lower()
    if head == MCAP_MAGIC or suffix == ".mcap":
        return "run"
    if head.startswith(b"MATLAB") or suffix == ".mat":
        return "mat"
    if suffix == ".py":
        raise BadInput(
            "etaloop does not run scripts. In yours, call controller.api.from_control on the controller, "
            "and save_gain on the result."
        )
    return "gain"


def _last_gain(run: RunLog, source: Path, warn: Callable[[str], None]) -> Gain:
    swap = next((swap for swap in read_swaps(run) if swap.end is None), None)
    if swap is None and run.on("/gain"):
        raise BadInput(f"{source}: its last gain is damaged. Choose another run, or a gain file.")
    rolled_back = swap and swap.source in ("watch", "rollback")
    if swap is None or not swap.last.K.any():
        why = "its gain was rolled back" if rolled_back else "no gain was running"
        raise Refusal(f"the run {source} ended without feedback: {why}. Choose another run, or a gain file.")
    if rolled_back:
        warn("the run's newest gain was rolled back, so this is the one before it")
    if (states := run.on("/state")) and states[-1].message.get("state") == "fault":
        warn(f"the run ended in a fault under this gain: {states[-1].message.get('cause')}")
    if run.cut_off:
        warn("the run log is unfinished, so this is the last gain that it holds")
    # A change of setpoint logs the plant without its doubt.
    return replace(swap.last, period=swap.last.period or run.period, plant=swap.gain.plant or swap.last.plant)


def _recorded_rig(run: RunLog, source: Path) -> Rig:
    try:
        return Rig(Path(str(run.header.get("rig"))), run.rig_text)
    except BadInput as error:
        raise BadInput(f"cannot use the rig file recorded in {source}, so give --rig. {error}") from None


def _write_c(gain: Gain, rig: Rig | None, paths: list[Path], warn: Callable[[str], None]) -> list[Path]:
    """The code, and the header if there is a second path."""
    if rig is None:
        raise BadInput(
            "the C code includes the limits, which a gain file does not hold. Give --rig RIG.toml."
        )
    gain = _within_range(gain, rig)
    if conditioned(gain) is not gain:
        warn("the gain's G1 is not stable, so its state can wind up at the input limits")
    header, code = c_code(gain, rig, c_identifier(paths[0].stem), warn)
    for path, text in zip(paths, (code, header), strict=False):
        write_atomically(path, with_checksum(text))
    return paths


def _within_range(gain: Gain, rig: Rig) -> Gain:
    """The C code starts at the gain's own setpoint, so it is checked as for a restart."""
    channels = rig.channels(gain.outputs)
    limits = limits_of(rig, channels)
    if not (was_saved(gain) and (problem := out_of_range(gain, limits))):
        return gain
    if channels.setpoint is None:
        raise Refusal(problem)
    return with_setpoint(with_integral_action(gain), channels.setpoint, limits)
