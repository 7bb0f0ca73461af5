"""From settings to stored rows: what `python -m pipeline run` and `pipeline.run` both do."""

import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pilotcore.designs import BUILT_IN
from pipeline.custom import CUSTOM
from pipeline.driver import runner
from pipeline.driver.failures import Failures
from pipeline.flags import FlagParser
from pipeline.messages import PROGRAM, printable, say
from pipeline.paths import local_path
from pipeline.study.keys import RULES, keys_by_topic
from pipeline.study.plan import Plan, make_plan
from pipeline.study.sweep import Sweep, literal


class Finished(NamedTuple):
    """What a run returns if it was not interrupted."""

    plan: Plan  # with the numbers of drops that the run took
    failed: int  # the number of failed results
    first_failure: str
    baseline: list[str]  # the values of `--baseline`


def run_study(
    words: Sequence[str],
    values: Mapping[str, list[Any]],
    functions: Mapping[str, Callable[..., Any]],
    command: str,
    check_baseline: Callable[[Plan, list[str]], None],
    meanwhile: Callable[[], object] = lambda: None,
) -> Finished | None:
    """Plan a study, and compute the results that its folder lacks.

    `words` are the flags and overrides. `values` holds further keys with the values that each
    sweeps, and `functions` holds designs by name. `command` is stored as provenance.
    `check_baseline` may refuse the flag `--baseline` before any work, and `meanwhile` is called
    while Ray starts.

    Return None if a flag asked for something else, such as help.
    """
    flags = _parser().parse_intermixed_args(words)
    folder = local_path(flags.config_dir) if flags.config_dir else None
    if folder:
        sys.path.append(str(folder.resolve()))  # a design may lie beside its config
    sweep = Sweep(flags.overrides, flags.multirun, folder, flags.config_name, values)
    if flags.help:
        print(_overview(sweep), _parser().format_help(), _describe_keys(), sep="\n")
        return None
    if flags.cfg:
        print(sweep.as_yaml(flags.cfg, flags.resolve), end="")
        return None
    plan = make_plan(sweep.points(), functions, sweep.preset_keys)
    check_baseline(plan, flags.baseline)
    for note in plan.notes:
        say(note)
    if flags.drop is not None:
        from pipeline.driver.one_drop import run_one_drop  # which is slow to import

        for line in run_one_drop(plan, flags.drop):
            print(printable(line))
        return None
    failures = Failures(folder)
    plan, tally = runner.run(plan, command, failures, meanwhile)
    if tally.interrupted:
        raise KeyboardInterrupt(f"Interrupted after storing {tally.computed:,} new results.")
    return Finished(plan, tally.failed, failures.first, flags.baseline)


def _parser() -> FlagParser:
    parser = FlagParser("run", "", add_help=False)
    add = parser.add_argument
    add(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="values for the keys below, in Hydra's syntax",
    )
    add("-h", "--help", action="store_true", help="show this help")
    add(
        "-m",
        "--multirun",
        action="store_true",
        help="run every combination of the values in key=a,b and key=range(a,b)",
    )
    add(
        "-c",
        "--cfg",
        choices=("job", "hydra", "all"),
        help="print the settings and stop: job prints pilotcore's, and hydra prints Hydra's own",
    )
    add("--resolve", action="store_true", help="with --cfg job, fill in references such as ${tau}")
    add(
        "-cd", "--config-dir", metavar="DIR", help="a folder with your own config files and designs"
    )
    add(
        "-cn",
        "--config-name",
        default="config",
        metavar="NAME",
        help="the top-level config file to use in place of config.yaml",
    )
    add(
        "--drop",
        type=int,
        help="run only this drop, without Ray, and store nothing. A failure shows its traceback",
    )
    parser.add_baseline()
    return parser


def _overview(sweep: Sweep) -> str:
    """Return the start of the help: an example, and the designs, models and experiments."""
    lines = [f"Compute a sweep, and print its table: {PROGRAM} run tau=6,10,16 -m", ""]
    choices = {f"{group}=": sweep.choices(group) for group in ("model", "experiment")}
    for key, names in ({"designs=[A,B]": list(BUILT_IN)} | choices).items():
        lines.append(
            textwrap.fill(f"  {key:<15}{', '.join(names)}", 80, subsequent_indent=" " * 17)
        )
    return "\n".join([*lines, ""])


def _describe_keys() -> str:
    """Return the help's list of keys, grouped by topic."""
    topics = {topic: dict(map(_describe_key, keys)) for topic, keys in keys_by_topic().items()}
    topics["Your own designs"] = {
        f"{CUSTOM}.NAME._target_=": "your design, as module.function",
        f"{CUSTOM}.NAME._watch_=": "files that the design reads and pilotcore does not notice",
        f"{CUSTOM}.NAME._check_=true": "`false` reuses the design's rows without checking them",
    }
    lines = ["keys, with their defaults:"]
    for topic, described in topics.items():
        lines += ["", f"{topic}:"]
        for setting, meaning in described.items():
            line = f"  {setting:<32} {meaning}"
            lines.append(textwrap.fill(line, 80, subsequent_indent=" " * 35))
    return "\n".join(lines)


def _describe_key(key: str) -> tuple[str, str]:
    """Return `key=default`, and the key's meaning with its valid values."""
    rule = RULES[key]
    default = "" if rule.initial in ("", None) else literal(rule.default)
    if isinstance(rule.default, tuple) or rule.valid == "text":
        return f"{key}={default}", rule.meaning
    return f"{key}={default}", f"{rule.meaning} ({rule.valid})"
