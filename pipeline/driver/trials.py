"""Trying a user's design on single drops, here or in a fresh process, and storing nothing."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Real
from pilotcore.links.scoring import Scoring
from pipeline.custom.hosting import DesignHost, hosted
from pipeline.driver.pools.child import Child
from pipeline.errors import InputError, RunError, first_line
from pipeline.store.conflicts import agree
from pipeline.study.drops import Drop
from pipeline.study.settings import Config
from pipeline.worker.designing import design_drop
from pipeline.worker.rows import score
from pipeline.worker.serving import open_context
from pipeline.worker.tasks import Context

Answer = Real | str  # the users' `compared_columns`, or why there are none


class Trial(NamedTuple):
    """One call of a user's design, with the stored results to compare it with."""

    config: Config
    drop: Drop
    stored: Mapping[str, Real]  # the answer, by the `behaviour` of the versions that have it


def compared_columns(config: Config) -> list[str]:
    """Return the columns of `users` that show a change in what a design returns."""
    return ["nmse", "se"] if config.design.sees_all else ["nmse"]


def confirmed(trials: Iterable[Trial], answers: Iterable[Answer]) -> set[str]:
    """Return the `behaviour` of each stored version that fits an answer and contradicts none."""
    verdicts = {
        (behaviour, agree(answer, nmse))
        for trial, answer in zip(trials, answers, strict=False)
        if not isinstance(answer, str)
        for behaviour, nmse in trial.stored.items()
    }
    return {behaviour for behaviour, _ in verdicts if (behaviour, False) not in verdicts}


class Trials:
    """Runs trials of the one design whose code `context` holds."""

    def __init__(self, context: Context) -> None:
        self._code, self._pickled = context.user_code, b""
        with suppress(InputError):  # before any call has changed what the function captures
            self._pickled = context.pickled()

    def run(self, trials: Sequence[Trial], in_process: bool = False) -> list[Answer]:
        """Run trials, up to the first that fails or that no stored version explains.

        They run in a fresh process, unless `in_process` is set or the design has no pickle.
        """
        if in_process or not self._pickled:
            with hosted(self._code) as host:
                return _answers(trials, host)
        try:
            with closing(Child()) as child:
                return list(child.call(_answers_as_worker, trials, self._pickled))
        except (ChildProcessError, RunError) as error:
            return [f"its process ended: {error}"]


def _answers(trials: Sequence[Trial], host: DesignHost) -> list[Answer]:
    answers: list[Answer] = []
    for config, drop, stored in trials:
        try:
            designed = design_drop(config, drop, None, host)
            if config.design.sees_all:
                users = score([config], [drop], [designed], {})[0]["users"]
                answers.append(np.concatenate([users[name] for name in compared_columns(config)]))
            else:  # its SE may take long, and follows from the same pilots
                pilots = drop.network.side_by_side(designed.design.pilots)
                answers.append(Scoring([drop.network], pilots[None], config.link).nmse()[0])
        except (Exception, SystemExit) as error:
            answers.append(f"{type(error).__name__}: {first_line(error)}")
        if stored and (isinstance(answers[-1], str) or not confirmed(trials, answers)):
            break
    return answers


def _answers_as_worker(trials: Sequence[Trial], context: bytes) -> list[Answer]:
    _, host, stack = open_context(context)
    with stack:
        return _answers(trials, host)
