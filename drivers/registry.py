"""From the rig file's `driver` to a link. A driver's module is imported only if it is used."""

import difflib
import pkgutil

from drivers.link import Link, LinkSettings
from protocol.arrays import brief
from protocol.errors import BadInput
from protocol.rig import Rig
from protocol.schema import validate

DRIVERS = {
    "zmq": "drivers.zmq_link:ZmqLink",
    "serial": "drivers.serial_link:SerialLink",
    "tclab": "drivers.tclab_link:TCLabLink",
    "python": "drivers.python_link:PythonLink",
    "modbus": "drivers.modbus_link:ModbusLink",
}


def link_class(driver: str) -> type[Link]:
    if driver not in DRIVERS:
        raise BadInput(f"plant.driver must be one of {', '.join(map(repr, DRIVERS))}; found {brief(driver)}")
    return pkgutil.resolve_name(DRIVERS[driver])


def link_settings(rig: Rig, lockstep: bool = False) -> LinkSettings:
    """Have the driver check its keys. Raises BadInput, or Refusal if its library is missing."""
    plant = rig.file.plant
    with rig.blamed():
        keys = link_class(plant.driver).keys
        known = list(keys.model_fields)
        for key in plant.model_extra or ():
            if key not in known and not difflib.get_close_matches(key.lower(), known, cutoff=0.8):
                raise BadInput(
                    f'plant.{key} does not go with driver = "{plant.driver}", whose keys are '
                    f"{', '.join(known[1:])}"
                )
        address, options = validate(keys, plant.model_dump(exclude_unset=True), "plant.").resolve(rig)
    u_safe = tuple(rig.u_safe.tolist())
    return LinkSettings(plant.driver, address, rig.period, rig.timeout, u_safe, options, lockstep)


def make_link(settings: LinkSettings) -> Link:
    return link_class(settings.driver)(settings)
