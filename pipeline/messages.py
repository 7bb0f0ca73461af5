"""Printing lines for the user, safely even where they hold the user's own text."""

import sys
from contextlib import suppress

PROGRAM = "python -m pipeline"


def printable(text: str) -> str:
    """Return the text with every character escaped that a terminal would obey."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def say(message: str) -> None:
    """Print a line on standard error, above the progress bar if there is one."""
    with suppress(BrokenPipeError):  # a run goes on, though nobody listens any more
        if "tqdm" in sys.modules:
            sys.modules["tqdm"].tqdm.write(printable(message), file=sys.stderr)
        else:
            print(printable(message), file=sys.stderr, flush=True)
