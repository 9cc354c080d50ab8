"""The one exception that users are meant to see."""


class Spde2Error(ValueError):
    """Bad input or an impossible request. The message is one line: the cause, then the cure."""
