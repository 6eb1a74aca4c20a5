"""The error that the command line reports in one line."""


class UsageError(ValueError):
    """A wrong flag, file or column: the message names the cause and the way out."""
