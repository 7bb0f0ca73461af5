"""The command line. Heavy modules are imported late, so that help and refusals come at once."""

import argparse
import json
import shlex
import signal
import sys
import textwrap
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from pilotcore.options import suggest
from pipeline.errors import InputError, RunError
from pipeline.messages import printable, say
from pipeline.plan import Config, Plan, make_plan
from pipeline.settings import COMMAND, CUSTOM, RULES, prefixed
from pipeline.sweep import Sweep, literal

if TYPE_CHECKING:
    from pipeline.batch import Failure

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
PROGRAM = "python -m pipeline"
_FAILURES_SHOWN = 5  # for each design and point

_USAGE = f"""\
Design and compare uplink pilots for Massive MIMO.

  {PROGRAM} run [key=value ...] [-m]   compute a sweep; see run --help
  {PROGRAM} summary [DIR]              print the table of stored results
  {PROGRAM} report [DIR]               write DIR/report/index.html

Exit status: 0 done, 1 some drops failed, 2 bad input, 130 interrupted."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}: see {self.prog} --help")


def main(arguments: list[str]) -> int:
    commands = {"run": _run, "summary": _summary, "report": _report}
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if not arguments or arguments[0] in ("-h", "--help"):
            print(_USAGE)
            return DONE if arguments else BAD_INPUT
        if arguments[0] not in commands:
            raise InputError(f"unknown command {arguments[0]}: {suggest(arguments[0], commands)}")
        return commands[arguments[0]](arguments[1:])
    except (InputError, RunError) as error:
        say(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except (KeyboardInterrupt, SystemExit) as stop:
        # While Ray starts, its own handler turns SIGTERM into an exit with the signal's number.
        if isinstance(stop, SystemExit) and stop.code != signal.SIGTERM:
            raise
        say("Interrupted. Run the same command again to go on.")
        return INTERRUPTED


def _run(arguments: list[str]) -> int:
    parser = _run_parser()
    flags = parser.parse_intermixed_args(arguments)
    if flags.config_dir:
        sys.path.append(str(flags.config_dir.resolve()))  # a design may lie beside its config
    sweep = Sweep(flags.overrides, flags.multirun, flags.config_dir, flags.config_name)
    if flags.help:
        print(parser.format_help(), _describe_keys(sweep), sep="\n")
        return DONE
    if flags.cfg:
        print(sweep.as_yaml(flags.cfg, flags.resolve), end="")
        return DONE
    plan = make_plan(sweep.points())
    for key in plan.unused:
        say(f"note: {key} has no effect with these designs and this network")
    if flags.drop is not None:
        return _run_one_drop(plan, flags.drop)
    return _run_sweep(plan, f"{PROGRAM} run {shlex.join(arguments)}".strip(), flags.config_dir)


def _run_parser() -> _Parser:
    parser = _Parser(
        prog=f"{PROGRAM} run",
        description=f"Compute a sweep, such as: {PROGRAM} run tau=6,10,16 -m",
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="key=value", help="Hydra overrides of the keys below")
    add("-h", "--help", action="store_true", help="show this help")
    add("-m", "--multirun", action="store_true", help="sweep over key=a,b and key=range(a,b)")
    add("-c", "--cfg", choices=("job", "hydra", "all"), help="show the config and stop")
    add("--resolve", action="store_true", help="with --cfg job, resolve interpolations")
    add("-cd", "--config-dir", type=Path, metavar="DIR", help="your own configs and designs")
    add("-cn", "--config-name", default="config", metavar="NAME", help="another top-level config")
    add("--drop", type=int, help="run this drop alone, without Ray, and store nothing")
    return parser


def _describe_keys(sweep: Sweep) -> str:
    lines = ["keys, with their defaults:"]
    described = {
        f"{key}={literal(rule.default) if rule.default != '' else ''}": rule.meaning
        + ("" if isinstance(rule.default, tuple) or rule.valid == "text" else f" ({rule.valid})")
        for key, rule in RULES.items()
    }
    described["experiment="] = (
        f"a ready-made sweep (one of {', '.join(sweep.choices('experiment'))})"
    )
    described[f"{CUSTOM}.NAME._target_="] = "your own design, as module.function"
    for setting, meaning in described.items():
        lines.append(textwrap.fill(f"  {setting:<32} {meaning}", 80, subsequent_indent=" " * 35))
    return "\n".join(lines)


def _run_sweep(plan: Plan, command: str, config_dir: Path | None) -> int:
    from pipeline import runner

    shown: Counter[str] = Counter()

    def report_failure(failure: "Failure") -> None:
        config = failure.config
        shown[config.id] += 1
        where = f"{config.design} at tau={config.settings['tau']}"
        if shown[config.id] <= _FAILURES_SHOWN:
            say(f"failed: drop {failure.drop} of {where}: {failure.cause}")
            say(f"  to reproduce: {_one_drop_command(config, failure.drop, config_dir)}")
        elif shown[config.id] == _FAILURES_SHOWN + 1:
            say(f"failed: more drops of {where}, which are counted but not listed")

    tally = runner.run(plan, command, report_failure)
    if tally.interrupted:
        say(f"Interrupted after storing {tally.computed:,} new results. To go on, run: {command}")
        return INTERRUPTED
    _print_summary(plan.out, {config.id: config.drops for config in plan.configs})
    if tally.failed:
        say(f"{tally.failed:,} results failed. The same command tries them again.")
    return FAILED if tally.failed else DONE


def _one_drop_command(config: Config, drop: int, config_dir: Path | None) -> str:
    changed: dict[str, Any] = {
        key: value
        for key, value in config.settings.items()
        if key in RULES and value is not None and (value != RULES[key].default or key == "tau")
    }
    if "network.axes" in changed:
        changed["network.axes"] = changed["network.axes"].split(",")
    changed["designs"] = [config.design]
    changed |= prefixed(f"{CUSTOM}.{config.design}", json.loads(config.settings.get(CUSTOM, "{}")))
    words = ["--drop", str(drop), *(["--config-dir", str(config_dir)] if config_dir else [])]
    words += [f"{key}={literal(value)}" for key, value in changed.items()]
    return f"{PROGRAM} run {shlex.join(words)}"


def _run_one_drop(plan: Plan, number: int) -> int:
    """In this process, so that a failure shows its traceback and a debugger can follow."""
    from pipeline.drop import make_drop, run_design
    from pipeline.scoring import score

    for point in plan.points:
        if number < 0 or (point.gains and number >= len(point.gains.values)):
            raise InputError(f"--drop {number} does not exist: drops are numbered from 0")
        drop = make_drop(point.settings, number, point.gains, number)
        for config in point.configs.values():
            row = score(config.settings, [run_design(config.settings, drop)])["drops"]
            where = f"drop {number} of {config.design} at tau={config.settings['tau']}"
            print(printable(f"{where}: NMSE {row['nmse'][0]:.6g}, SE {row['se'][0]:.6g}"))
    return DONE


def _summary(arguments: list[str]) -> int:
    _print_summary(_folder_argument("summary", "Print the table of stored results.", arguments))
    return DONE


def _print_summary(folder: Path, requested: dict[str, int] | None = None) -> None:
    from pipeline.results import Results
    from pipeline.summary import summarize_results
    from pipeline.terminal import format_summary

    print(format_summary(summarize_results(Results(folder, requested))))
    print(printable(f"Results are in {folder}"), flush=True)


def _report(arguments: list[str]) -> int:
    folder = _folder_argument(
        "report", "Write a page, figures and tables to DIR/report.", arguments
    )
    from pipeline.report import write_report

    print(printable(f"The report is {write_report(folder)}"))
    return DONE


def _folder_argument(command: str, description: str, arguments: list[str]) -> Path:
    parser = _Parser(prog=f"{PROGRAM} {command}", description=description)
    default = COMMAND["out"].default
    parser.add_argument(
        "folder", nargs="?", default=default, metavar="DIR", help=f"default: {default}"
    )
    return Path(parser.parse_args(arguments).folder)
