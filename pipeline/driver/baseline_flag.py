"""The flag `--baseline`, which `run`, `summary` and `report` share."""

from argparse import Action, ArgumentParser, Namespace
from typing import Any


class _JoinRepeats(Action):
    """Joins the values of a repeated flag into one text."""

    def __call__(self, parser: Any, flags: Namespace, text: Any, option: Any = None) -> None:
        flags.baseline = f"{flags.baseline} {text}" if flags.baseline else text


def add_baseline(parser: ArgumentParser) -> None:
    meaning = (
        "what each design is compared with: a design (default: orthogonal), or a setting such as "
        "tau=20. Repeat the flag to give a design and settings together"
    )
    parser.add_argument("--baseline", action=_JoinRepeats, metavar="WHAT", help=meaning)
