"""The error that the command line reports in one line."""

import re

# The library's errors here are faults in the user's data as well.
_USERS_FAULT = re.compile(r"\b(?:UsageError|(?:Count|Sum)OverflowError|SketchFormatError): (.*)")
_NO_CLIENT = re.compile(r"\b(GCP|AWS|Azure) dependencies are not installed")
_NOT_TEXT = re.compile(r"ArrowException: Unknown error: Wrapping (.*) failed")
_STEP = re.compile(r" \[while running '.*", re.DOTALL)


class UsageError(ValueError):
    """A wrong flag, file or column: the message names the cause and the way out."""


def interrupted(error: BaseException) -> bool:
    """Whether Ctrl-C is behind ``error``. Inside a DoFn, Beam turns it into a RuntimeError."""
    cause = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt) or (cause is not None and interrupted(cause))


def usage_message(error: BaseException) -> str | None:
    """The message of the `UsageError` behind ``error``, or None if it has another cause.

    Beam adds the step's name to an error raised in a DoFn, and from another process it brings
    back only the text of the traceback.
    """
    if isinstance(error, UsageError):
        return _STEP.sub("", str(error))
    cause = error.__cause__ or error.__context__
    if cause is not None and (message := usage_message(cause)):
        return message
    if cloud := _NO_CLIENT.search(str(error)):
        return (
            f"a path needs Beam's {cloud[1]} client: pip install 'apache-beam[{cloud[1].lower()}]'"
        )
    text = f"{type(error).__name__}: {error}"
    if item := _NOT_TEXT.search(text):
        return f"the item {item[1]!r} is not UTF-8, though its column is text; store it as bytes"
    found = _USERS_FAULT.search(text)
    return _STEP.sub("", found[1]) if found else None
