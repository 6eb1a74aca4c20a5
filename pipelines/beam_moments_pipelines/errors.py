"""The error that the command line reports in one line."""

import re

_IN_TRACEBACK = re.compile(r"\bUsageError: (.*)")
_STEP = re.compile(r" \[while running '.*")


class UsageError(ValueError):
    """A wrong flag, file or column: the message names the cause and the way out."""


def usage_message(error: BaseException) -> str | None:
    """The message of the `UsageError` behind ``error``, or None if it has another cause.

    Beam adds the step's name to an error raised in a DoFn, and from another process it brings
    back only the text of the traceback.
    """
    if isinstance(error, UsageError):
        return _STEP.sub("", str(error))
    if found := _IN_TRACEBACK.search(str(error)):
        return _STEP.sub("", found[1])
    cause = error.__cause__ or error.__context__
    return None if cause is None else usage_message(cause)
