"""The errors that the command line reports as one line."""


class InputError(ValueError):
    """A file, config or flag is wrong. The message is one line that names the cause and the fix."""


class RunError(RuntimeError):
    """The input was understood, but no result could be computed from it."""
