"""The errors a user sees. Each message names the cause and the remedy; none shows a traceback."""

IF_IT_FALLS_OVER = (
    "If the rig falls over by itself, it needs a start gain that holds it: a learning.pid, or one learned "
    "from ten short falls, as in docs/recipes.md."
)


class EtaloopError(Exception):
    """A failure that etaloop can explain."""

    exit_status = 1


class BadInput(EtaloopError):
    """A file, flag, argument or request is malformed."""

    exit_status = 2


class Refusal(EtaloopError):
    """The request is well formed, but carrying it out would be unsafe or meaningless."""


class NeedMoreData(Refusal):
    """The data cannot answer yet; a longer or richer record may."""


class Unanswered(Refusal):
    """The readings do not answer the inputs as they should. A sensor may be dead, so no gain may go on."""
