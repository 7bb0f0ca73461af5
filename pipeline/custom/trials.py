"""Trying users' designs on single drops, here or in a fresh process, and storing nothing."""

import io
import os
import pickle
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from subprocess import DEVNULL, PIPE
from threading import Thread, Timer
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from pilotcore.arrays import Real
from pilotcore.links.scoring import Scoring
from pipeline.custom import modules
from pipeline.custom.hosting import DesignHost
from pipeline.driver.pools import LAUNCHER
from pipeline.driver.pools.private import ONE_THREAD, end_with_parent
from pipeline.errors import InputError, first_line
from pipeline.messages import say
from pipeline.store.conflicts import agree
from pipeline.study.drops import Drop
from pipeline.study.settings import Config
from pipeline.worker.designing import design_drop, seeds_of
from pipeline.worker.serving import open_context
from pipeline.worker.tasks import Context

Answer = Real | str  # each user's NMSE, or why there is none
_QUIET_SECONDS = 5  # after which the user is told what takes so long


class Trial(NamedTuple):
    """One call of a user's design, with the stored results to compare it with."""

    config: Config
    drop: Drop
    stored: Mapping[str, Real]  # each user's NMSE, by the `behaviour` of the versions that have it


Series = Mapping[str, Sequence[Trial]]  # by `code_key`, in the order in which they run


def confirmed(answered: Iterable[tuple[Trial, Answer]]) -> set[str]:
    """Return the `behaviour` of each stored version that fits an answer and contradicts none."""
    verdicts = {
        (behaviour, agree(answer, nmse))
        for trial, answer in answered
        if not isinstance(answer, str)
        for behaviour, nmse in trial.stored.items()
    }
    return {behaviour for behaviour, _ in verdicts if (behaviour, False) not in verdicts}


def is_explained(trials: Sequence[Trial], answers: Sequence[Answer]) -> bool:
    """Return whether the last call worked, and some stored version fits the answers so far."""
    return not isinstance(answers[-1], str) and bool(confirmed(zip(trials, answers, strict=False)))


class Trials:
    """Runs trials of a command's own designs."""

    def __init__(self, context: Context) -> None:
        self._code, portable = context.user_code, {}
        for key, code in self._code.items():
            with suppress(InputError):  # what has no pickle is tried in this process
                code.pickled_function()
                portable[key] = code
        # Pickle now, before any call has changed what a function captures.
        self._portable = portable.keys()
        self._pickled = replace(context, user_code=portable).pickled()

    def run(self, series: Series, in_process: bool = False) -> dict[str, list[Answer]]:
        """Run each design's trials, up to the first answer that no stored version explains.

        They run in a fresh process, unless `in_process` is set or the design has no pickle.
        """
        apart = {key: series[key] for key in series if key in self._portable and not in_process}
        answers = self._run_in_fresh_process(apart) if apart else {}
        here = [key for key in series if key not in apart]
        with threadpool_limits(1), modules.isolated(self._code[key].sources for key in here):
            host = DesignHost(self._code, remote=False)
            return answers | {key: _answers(series[key], host) for key in here}

    def _run_in_fresh_process(self, series: Series) -> dict[str, list[Answer]]:
        # A design that calls Ray would otherwise start a Ray of its own.
        environment = os.environ | ONE_THREAD | {"RAY_ENABLE_AUTO_CONNECT": "0"}
        command = [sys.executable, "-P", str(LAUNCHER), __name__]
        notice = Timer(_QUIET_SECONDS, say, ["Checking that your designs give the same pilots."])
        notice.start()
        try:
            task = pickle.dumps((self._pickled, series))
            done = subprocess.run(command, input=task, stdout=PIPE, stderr=DEVNULL, env=environment)
        finally:
            notice.cancel()
        ended = f"its process ended with status {done.returncode}"
        answers: dict[str, list[Answer]] = {key: [ended] for key in series}
        output = io.BytesIO(done.stdout)
        with suppress(EOFError):
            for key in series:
                answers[key] = pickle.load(output)
        return answers


def _answers(trials: Sequence[Trial], host: DesignHost) -> list[Answer]:
    """Run trials in this process, up to the first answer that no stored version explains."""
    answers: list[Answer] = []
    for config, drop, stored in trials:
        try:
            designed = design_drop(config, drop, seeds_of(config, drop.number), None, host)
            pilots = drop.network.side_by_side(designed.design.pilots)
            answers.append(Scoring([drop.network], pilots[None], config.link).nmse()[0])
        except (Exception, SystemExit) as error:
            answers.append(f"{type(error).__name__}: {first_line(error)}")
        if stored and not is_explained(trials, answers):
            break
    return answers


def main() -> None:
    """Answer the trials on standard input, in a process that is set up like a worker."""
    Thread(target=end_with_parent, daemon=True).start()
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # out of the way of whatever a design prints
    context, series = pickle.load(sys.stdin.buffer)
    _, host, stack = open_context(context)
    with output, stack:
        for trials in series.values():
            pickle.dump(_answers(trials, host), output)
            output.flush()  # the next design may crash
