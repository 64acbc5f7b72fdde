"""The error and the warning that users are meant to read."""


class InputError(ValueError):
    """Something given to the library cannot be used. The message names the cause and the remedy."""


class ResultWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""
