"""The errors that reach the user as one line, with no traceback."""


class InputError(ValueError):
    """Something that the user gave cannot be used. Nothing has been computed or written."""


class RunError(RuntimeError):
    """A run cannot go on, or some of its drops failed. What it has stored is intact."""


def first_line(error: BaseException) -> str:
    """Return the first line of an error's message, or the error's type if it has no message."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
