"""Trying users' designs on single drops, here or in a fresh process, and storing nothing."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from subprocess import DEVNULL
from threading import Thread
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from pilotcore.arrays import Real
from pilotcore.links.scoring import Scoring
from pipeline.custom import modules
from pipeline.custom.hosting import DesignHost
from pipeline.driver.pools.private import ONE_THREAD, end_with_parent
from pipeline.driver.pools.ray_pool import LAUNCHER
from pipeline.errors import InputError, first_line
from pipeline.messages import say
from pipeline.study.drops import Drop
from pipeline.study.settings import Config
from pipeline.worker.designing import design_drop, seeds_of
from pipeline.worker.serving import open_context
from pipeline.worker.tasks import Context

Answer = Real | str  # each user's NMSE, or why there is none
_QUIET_SECONDS = 5


class Trial(NamedTuple):
    config: Config
    drop: Drop


Series = Mapping[str, Sequence[Trial]]  # by `code_key`, in the order in which they run


class Trials:
    """Runs trials of a command's own designs."""

    def __init__(self, context: Context) -> None:
        self._code, portable = context.user_code, {}
        for key, code in self._code.items():
            with suppress(InputError):  # what has no pickle is tried in this process
                code.pickled_function()
                portable[key] = code
        # Now, before any call has changed what a function captures.
        self._portable, self._pickled = (
            portable.keys(),
            replace(context, user_code=portable).pickled(),
        )

    def run(self, *series: Series, first_here: bool = False) -> list[dict[str, list[Answer]]]:
        """Run the series side by side, each in a fresh process, and return their answers."""
        with ExitStack() as stack:
            apart = [{key: own[key] for key in own if key in self._portable} for own in series]
            if first_here:
                apart[0] = {}
            waits = [self._start(trials, stack) if trials else dict for trials in apart]
            answers = [
                self._run_here({key: own[key] for key in own if key not in away})
                for own, away in zip(series, apart, strict=True)
            ]
            return [here | wait() for here, wait in zip(answers, waits, strict=True)]

    def _run_here(self, series: Series) -> dict[str, list[Answer]]:
        with threadpool_limits(1), modules.isolated(self._code[key].sources for key in series):
            host = DesignHost(self._code, remote=False)
            return {key: list(_answers(trials, host)) for key, trials in series.items()}

    def _start(self, series: Series, stack: ExitStack) -> Callable[[], dict[str, list[Answer]]]:
        """Start a process for a series, and return a function that waits for its answers."""
        task = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        output = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        pickle.dump((self._pickled, series), task)
        task.seek(0)
        # A design that calls Ray would else start one.
        environment = os.environ | ONE_THREAD | {"RAY_ENABLE_AUTO_CONNECT": "0"}
        command = [sys.executable, "-P", str(LAUNCHER), __name__]
        process = subprocess.Popen(
            command, stdin=task, stdout=output, stderr=DEVNULL, env=environment
        )
        stack.enter_context(process)
        stack.callback(process.kill)

        def wait() -> dict[str, list[Answer]]:
            try:
                process.wait(_QUIET_SECONDS)
            except subprocess.TimeoutExpired:
                say("Checking that your designs give the same pilots again.")
                process.wait()
            output.seek(0)
            ended = f"its process ended with status {process.returncode}"
            answers: dict[str, list[Answer]] = {key: [ended] * len(series[key]) for key in series}
            with suppress(EOFError):
                for key in series:
                    answers[key] = pickle.load(output)
            return answers

        return wait


def _answers(trials: Sequence[Trial], host: DesignHost) -> Iterator[Answer]:
    for config, drop in trials:
        try:
            designed = design_drop(config, drop, seeds_of(config, drop.number), None, host)
            pilots = drop.network.side_by_side(designed.design.pilots)
            yield Scoring([drop.network], pilots[None], config.link).nmse()[0]
        except (Exception, SystemExit) as error:
            yield f"{type(error).__name__}: {first_line(error)}"


def main() -> None:
    """Answer the trials on standard input, in a process that is set up like a worker."""
    Thread(target=end_with_parent, daemon=True).start()
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # out of the way of whatever a design prints
    context, series = pickle.load(sys.stdin.buffer)
    _, host, stack = open_context(context)
    with output, stack:
        for trials in series.values():
            pickle.dump(list(_answers(trials, host)), output)
            output.flush()  # the next design may crash
