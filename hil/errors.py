"""The errors that users meet. The command line prints them without a traceback."""


class InputError(ValueError):
    """A file, option or stream cannot be used. The message names the cause and the place."""


class Refusal(Exception):
    """The data is well formed but cannot support a safe design. The message says why."""
