"""Unpacking an FMU, and refusing one that cannot be played here."""

import errno
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from protocol.errors import BadInput, Refusal
from protocol.platforms import import_extra

_EXPORT = "Export it again for co-simulation, as FMI 2 or 3."


def unpack(path: Path, folder: Path) -> Any:
    """Unpack into `folder`, and return FMPy's model description."""
    if not path.is_file():
        raise BadInput("there is no such file. Check the path.")
    fmpy = import_extra("fmpy", "fmu", "an FMU")
    try:
        # Exporters often stray from the XML schema in ways that do no harm.
        model = fmpy.read_model_description(str(path), validate=False)
        fmpy.extract(str(path), str(folder))
        if model.fmiVersion.startswith("3"):
            _restore_limits(model, folder)
    except Exception as error:  # FMPy, lxml and zipfile raise many kinds
        code = getattr(error, "errno", None)
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise Refusal(f"there is no room to unpack it in {folder.parent}. Set TMPDIR.") from None
        if code == errno.EACCES:
            raise BadInput("permission is denied. Make the file readable.") from None
        raise BadInput(f"it is damaged, or is not an FMU ({error}). Copy or export it again.") from None
    if model.fmiVersion == "1.0":
        raise BadInput(f"it follows FMI 1. {_EXPORT}")
    if model.coSimulation is None:
        kind = "model exchange" if model.modelExchange else "scheduled execution"
        raise BadInput(f"it is for {kind} only, so it cannot step by itself. {_EXPORT}")
    platform = fmpy.platform if model.fmiVersion == "2.0" else fmpy.platform_tuple
    _require_binary(folder, platform, f"{model.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}")
    return model


def _restore_limits(model: Any, folder: Path) -> None:
    """FMPy leaves out the min and max of an unsigned integer."""
    elements = ElementTree.parse(folder / "modelDescription.xml").iterfind("ModelVariables/*")
    stated = {element.get("name"): element for element in elements}
    for variable in model.modelVariables:
        variable.min, variable.max = map(stated[variable.name].get, ("min", "max"))


def _require_binary(folder: Path, platform: str, library: str) -> None:
    if (folder / "binaries" / platform / library).is_file():
        return
    others = sorted({each.parent.name for each in folder.glob("binaries/*/*")} - {platform})
    remedy = "Export it again for this platform"
    if any(folder.glob("sources/*")):
        remedy += ", or build its sources with `fmpy compile`"
    only = f", only for {', '.join(others)}" if others else ""
    raise Refusal(f"it has no binary for this platform (binaries/{platform}/{library}){only}. {remedy}.")
