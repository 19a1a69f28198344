"""The errors that users meet. The command line prints them without a traceback."""


class InputError(ValueError):
    """A file, option or stream cannot be used. The message names the cause and the place."""
