"""The command line. Each command is a module with a `main`, and is imported only when it is run."""

import signal
import sys
from importlib import import_module

from pipeline.errors import InputError, RunError
from pipeline.messages import PROGRAM, say

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

COMMANDS = {
    "run": ("[key=value ...] [-m]", "compute a sweep, and print its table"),
    "summary": ("[DIR] [key=value ...]", "print the table of stored results"),
    "report": ("[DIR] [key=value ...]", "write a page with figures and tables"),
    "export": ("DIR FILE [key=value ...]", "write arrays for MATLAB or NumPy"),
    "remove": ("DIR key=value ...", "move results out of the tables"),
}


def main(arguments: list[str]) -> int:
    """Run the command that the first argument names, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if not arguments or arguments[0] in ("-h", "--help"):
            print(_usage())
            return DONE if arguments else BAD_INPUT
        if arguments[0] not in COMMANDS:
            from pilotcore.options import suggest

            raise InputError(f"unknown command {arguments[0]}: {suggest(arguments[0], COMMANDS)}")
        return int(import_module(f"{__name__}.{arguments[0]}").main(arguments[1:]))
    except (InputError, RunError) as error:
        say(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except BrokenPipeError:  # as after `| head`
        return DONE
    except KeyboardInterrupt:
        say("Interrupted. Run the same command again to go on.")
        return INTERRUPTED


def _usage() -> str:
    lines = ["Design and compare uplink pilots for Massive MIMO.", ""]
    lines += [f"usage: {PROGRAM} COMMAND ...", ""]
    lines += [f"  {f'{name} {takes}':<31}  {does}" for name, (takes, does) in COMMANDS.items()]
    lines += ["", "DIR is a results folder. Add --help to a command to see its options."]
    lines += ["Exit status: 0 done, 1 some drops failed, 2 bad input, 130 interrupted."]
    return "\n".join(lines)
