"""Reading flags, which `pipeline.run` takes as well as the command line."""

import argparse
from typing import Any, NoReturn

from pipeline.errors import InputError
from pipeline.messages import PROGRAM


class FlagParser(argparse.ArgumentParser):
    """A parser that raises a one-line error where argparse would exit."""

    def __init__(self, command: str, description: str, **keywords: Any) -> None:
        super().__init__(f"{PROGRAM} {command}", None, description, allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}: see {self.prog} --help")

    def add_baseline(self) -> None:
        meaning = (
            "what each design is compared with: a design (default: orthogonal), or a setting such "
            "as tau=20. Repeat the flag to give a design and settings together"
        )
        self.add_argument("--baseline", action="append", default=[], metavar="WHAT", help=meaning)
