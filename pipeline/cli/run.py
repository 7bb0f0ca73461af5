"""The command `run`, which computes a sweep.

Heavy modules are imported late, so that help and refusals come at once.
"""

import shlex
from dataclasses import replace
from functools import partial
from importlib import import_module

from pipeline.cli import DONE, FAILED, INTERRUPTED
from pipeline.driver.command import run_study
from pipeline.errors import RunError
from pipeline.messages import PROGRAM, say
from pipeline.study.plan import Plan


def main(arguments: list[str]) -> int:
    """Compute a sweep and print its table. Return the exit status."""
    command = f"{PROGRAM} run {shlex.join(arguments)}".strip()
    load_analysis = partial(import_module, "pipeline.cli.terminal")
    try:
        finished = run_study(arguments, {}, {}, command, _check_baseline, load_analysis)
    except RunError as error:
        if "same command" in str(error):
            raise
        raise RunError(
            f"{error}. The stored results are intact. To go on, run: {command}"
        ) from None
    except KeyboardInterrupt as interrupt:
        say(f"{str(interrupt) or 'Interrupted.'} To go on, run: {command}")
        return INTERRUPTED
    if finished is None:
        return DONE
    from pipeline.analysis.results import Results
    from pipeline.analysis.selection import Selection
    from pipeline.cli.terminal import print_summary

    plan, failed, _, baseline = finished
    try:
        results = Results(plan.out, plan.extent)
        selection = Selection.of(results, {}, baseline)
        print_summary(results, replace(selection, pool_seeds="seed" not in selection.baseline))
    finally:
        if failed:
            say(
                f"{failed:,} results failed. Fix the cause and run the same command again. To "
                f"take a failed design out of the tables, use `{PROGRAM} remove`."
            )
    return FAILED if failed else DONE


def _check_baseline(plan: Plan, baseline: list[str]) -> None:
    """Call `check_planned` if there is a baseline. It is imported only then, as it needs pandas."""
    if baseline:
        import_module("pipeline.analysis.selection").check_planned(plan, baseline)
