"""Passing the page's commands on to the daemon."""

import threading

from controller.client import Connection
from controller.ui.saved_gains import SavedGains
from protocol.control_messages import STARTING_COMMANDS, Message
from protocol.errors import BadInput, Refusal

# The page needs no more of the control socket than this.
_FIELDS = {
    "arm": {"resume"},
    "stop": set(),
    "reset": set(),
    "setpoint": {"y", "rate", "force"},
    "manual": {"u"},
    "accept": set(),
    "relearn": set(),
    "forget": set(),
    "rollback": set(),
    "restore": set(),
    "tune": {"speed", "preview"},
    "sweep": {"f_min", "f_max", "amplitude", "cancel"},
    "get_sweep": set(),
    "list_gains": set(),
    "set_gain": {"listed"},
}
_LEAVE_IT_STOPPED = ("set_gain", "sweep")  # these arm nothing, but they are as stale after a stop
_OVERTAKEN = "Stop was pressed while this was on its way. Try again if you still want it."


class Commands:
    """Requests can overtake each other, as in a stalled tunnel. One sent before a stop must not undo it."""

    def __init__(self) -> None:
        self.stops = 0
        self._counting = threading.Lock()
        self._gains = SavedGains()

    def relay(self, connection: Connection, fields: Message, stops_seen: int) -> Message:
        name = fields.pop("command", None)
        if not isinstance(name, str) or name not in _FIELDS or not fields.keys() <= _FIELDS[name]:
            raise BadInput(f"the page's commands are {', '.join(_FIELDS)}, each with its own fields")
        if name == "stop":
            with self._counting:
                self.stops += 1
        if name == "list_gains":
            return self._gains.listed(connection)
        if name == "set_gain":
            fields = {"gain": self._gains.content(fields.get("listed"))}
        if name in STARTING_COMMANDS + _LEAVE_IT_STOPPED and stops_seen != self.stops:
            raise Refusal(_OVERTAKEN)
        try:
            return connection.ask(name, **fields)
        finally:
            if name in STARTING_COMMANDS and stops_seen != self.stops:
                connection.ask("stop")
                raise Refusal(_OVERTAKEN)
