"""Lines for the user, which may hold the user's own text."""

import sys
from contextlib import suppress

PROGRAM = "python -m pipeline"


def printable(text: str) -> str:
    """With no character that a terminal would obey."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def say(message: str) -> None:
    """On standard error, above the progress bar if there is one."""
    with suppress(BrokenPipeError):  # a run goes on, though nobody listens any more
        if "tqdm" in sys.modules:
            sys.modules["tqdm"].tqdm.write(printable(message), file=sys.stderr)
        else:
            print(printable(message), file=sys.stderr, flush=True)
