"""Lines for the user, which may hold the user's own text."""

import sys

from tqdm import tqdm


def printable(text: str) -> str:
    """With no character that a terminal would obey."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def say(message: str) -> None:
    """On standard error, above the progress bar if there is one."""
    tqdm.write(printable(message), file=sys.stderr)
