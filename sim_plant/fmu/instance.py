"""An unpacked FMU in motion, through FMPy."""

import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from protocol.errors import BadInput, Refusal
from sim_plant.fmu.variables import Choice, Element, choose, elements, start_values

_STEP_TOLERANCE = 1e-6  # relative
_CHECK = "Check the start values, the period and the rig's input limits."


def _print_message(*fields: Any) -> None:
    """The FMU's logger. In either version of FMI, the text comes last."""
    print(f"the FMU says: {(fields[-1] or b'').decode(errors='replace')}", file=sys.stderr, flush=True)


class Instance:
    def __init__(self, model: Any, folder: Path, choice: Choice) -> None:
        from fmpy.simulation import instantiate_fmu

        self._model, self._is_fmi2 = model, model.fmiVersion == "2.0"
        try:
            every = elements(model)
            experiment = model.defaultExperiment
            self._origin = float(getattr(experiment, "startTime", None) or 0)
            tolerance = float(getattr(experiment, "tolerance", None) or 0) or None
            self._fixed_step = float(getattr(model.coSimulation, "fixedInternalStepSize", None) or 0)
        except ValueError as error:
            raise BadInput(f"its modelDescription.xml is damaged ({error}). Export it again.") from None
        self.inputs = choose(every, "input", choice.inputs)
        self.outputs = choose(every, "output", choice.outputs)
        starts = start_values(every, choice.starts)
        self._steps, self._period = 0, 0.0  # counted from the origin, so that rounding does not add up
        self._failed = False
        if choice.period:
            self._change_period(choice.period)
        try:
            self._fmu = instantiate_fmu(str(folder), model, "CoSimulation", logger=_print_message)
        except Exception as error:
            raise Refusal(
                f"its binary does not load: {str(error).rstrip('.')}. Install any library, tool or licence "
                "that it needs, or export it again for this machine."
            ) from None
        with self._calling("to start"):
            self._initialise(starts, tolerance)
            self.u0 = [self._get(each)[each.place] for each in self.inputs]

    def _initialise(self, starts: dict[Element, Any], tolerance: float | None) -> None:
        """No stop time is set, as the daemon decides how long a run lasts."""
        self._set({each: value for each, value in starts.items() if each.causality != "input"})
        if self._is_fmi2:
            self._fmu.setupExperiment(tolerance=tolerance, startTime=self._origin)
            self._fmu.enterInitializationMode()
        else:
            self._fmu.enterInitializationMode(tolerance=tolerance, startTime=self._origin)
        self._set({each: value for each, value in starts.items() if each.causality == "input"})
        self._fmu.exitInitializationMode()

    @property
    def _time(self) -> float:
        return self._origin + self._steps * self._period

    def read(self) -> list[float]:
        with self._calling("to give its outputs"):
            return [self._get(each)[each.place] for each in self.outputs]

    def step(self, u: list[float], period: float) -> None:
        if period != self._period:
            self._change_period(period)
        with self._calling(f"in a step of {period:g} s with u = {u}"):
            self._set({each: each.nearest(x) for each, x in zip(self.inputs, u, strict=True)})
            flags = self._fmu.doStep(self._time, period)
        self._steps += 1
        if not self._is_fmi2 and flags[1]:
            raise Refusal(
                f"the FMU ended its simulation by t = {self._time:g} s. Remove what stops the model."
            )

    def _change_period(self, period: float) -> None:
        if self._steps and not self._model.coSimulation.canHandleVariableCommunicationStepSize:
            raise Refusal(
                f"the FMU cannot change its step from {self._period:g} s to this daemon's {period:g} s. "
                "Start the plant again."
            )
        if self._fixed_step and abs(math.remainder(period, self._fixed_step)) > _STEP_TOLERANCE * period:
            raise BadInput(
                f"the FMU's solver has a fixed step of {self._fixed_step:g} s, and the period is "
                f"{period:g} s. Make the period a whole number of those steps."
            )
        self._origin, self._steps, self._period = self._time, 0, period

    def _method(self, verb: str, element: Element) -> Any:
        enumeration = "Integer" if self._is_fmi2 else "Int64"
        return getattr(self._fmu, verb + (enumeration if element.type == "Enumeration" else element.type))

    def _get(self, element: Element) -> list[Any]:
        """The whole variable."""
        sizes = () if self._is_fmi2 else (element.size,)
        return list(self._method("get", element)([element.reference], *sizes))

    def _set(self, values: Mapping[Element, Any]) -> None:
        variables: dict[tuple[str, int], list[Element]] = {}
        for element in values:
            variables.setdefault((element.type, element.reference), []).append(element)
        for entries in variables.values():
            first = entries[0]
            # FMI sets an array only as a whole, so any other entries are read first.
            whole = self._get(first) if len(entries) < first.size else [None] * first.size
            for entry in entries:
                whole[entry.place] = values[entry]
            self._method("set", first)([first.reference], whole)

    @contextmanager
    def _calling(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # older versions of FMPy raise nothing narrower
            self._failed = True
            raise Refusal(f"at t = {self._time:g} s the FMU failed {doing}: {error} {_CHECK}") from None

    def close(self) -> None:
        if not self._failed:  # after a fatal error, FMI allows no call at all
            with suppress(Exception):
                self._fmu.terminate()
                self._fmu.freeInstance()
