"""`run`. Heavy modules are imported late, so that help and refusals come at once."""

import argparse
import shlex
import sys
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.cli import DONE, FAILED, INTERRUPTED
from pipeline.cli.arguments import Parser
from pipeline.custom import CUSTOM
from pipeline.driver import runner
from pipeline.driver.failures import Failures
from pipeline.errors import RunError
from pipeline.messages import PROGRAM, printable, say
from pipeline.study.keys import RULES
from pipeline.study.plan import Plan, make_plan
from pipeline.study.sweep import Sweep, literal

if TYPE_CHECKING:
    from pipeline.driver.loop import Tally


def main(arguments: list[str]) -> int:
    flags = parse(arguments)
    if (plan := prepare(flags, {}, {})) is None:
        return DONE
    command = f"{PROGRAM} run {shlex.join(arguments)}".strip()
    try:
        plan, tally = runner.run(
            plan,
            command,
            Failures(flags.config_dir),
            partial(import_module, "pipeline.cli.terminal"),
        )
    except RunError as error:
        go_on = (
            ""
            if "same command" in str(error)
            else f". What is stored is intact. To go on, run: {command}"
        )
        raise RunError(f"{error}{go_on}") from None
    if tally.interrupted:
        say(f"{interruption(tally)} To go on, run: {command}")
        return INTERRUPTED
    from pipeline.analysis.results import Results
    from pipeline.cli.summary import print_summary

    try:
        print_summary(Results(plan.out, plan.extent))
    finally:
        if tally.failed:
            say(f"{tally.failed:,} results failed. The same command tries them again.")
    return FAILED if tally.failed else DONE


def parse(arguments: list[str]) -> argparse.Namespace:
    return _parser().parse_intermixed_args(arguments)


def prepare(
    flags: argparse.Namespace,
    values: Mapping[str, list[Any]],
    functions: Mapping[str, Callable[..., Any]],
) -> Plan | None:
    """The plan, or None if the flags asked for something else, which is then done."""
    if flags.config_dir:
        sys.path.append(str(flags.config_dir.resolve()))  # a design may lie beside its config
    sweep = Sweep(flags.overrides, flags.multirun, flags.config_dir, flags.config_name, values)
    if flags.help:
        print(_parser().format_help(), _describe_keys(sweep), sep="\n")
        return None
    if flags.cfg:
        print(sweep.as_yaml(flags.cfg, flags.resolve), end="")
        return None
    plan = make_plan(sweep.points(), functions)
    for note in plan.notes:
        say(note)
    if flags.drop is None:
        return plan
    from pipeline.driver.one_drop import run_one_drop

    for line in run_one_drop(plan, flags.drop):
        print(printable(line))
    return None


def interruption(tally: "Tally") -> str:
    waiting = f", while waiting for {tally.waiting_for.rstrip('.')}" * bool(tally.waiting_for)
    return f"Interrupted after storing {tally.computed:,} new results{waiting}."


def _parser() -> Parser:
    parser = Parser(
        "run", f"Compute a sweep, such as: {PROGRAM} run tau=6,10,16 -m", add_help=False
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
        f"{key}={'' if rule.initial in ('', None) else literal(rule.default)}": rule.meaning
        + ("" if isinstance(rule.default, tuple) or rule.valid == "text" else f" ({rule.valid})")
        for key, rule in RULES.items()
    }
    for group, meaning in (
        ("model", "a ready-made link and network"),
        ("experiment", "a ready-made sweep"),
    ):
        described[f"{group}="] = f"{meaning} (one of {', '.join(sweep.choices(group))})"
    described[f"{CUSTOM}.NAME._target_="] = "your own design, as module.function"
    described[f"{CUSTOM}.NAME._watch_="] = "files that it reads, if they are not noticed"
    described[f"{CUSTOM}.NAME._check_=true"] = "`false` reuses its rows without trying it again"
    for setting, meaning in described.items():
        lines.append(textwrap.fill(f"  {setting:<32} {meaning}", 80, subsequent_indent=" " * 35))
    return "\n".join(lines)
