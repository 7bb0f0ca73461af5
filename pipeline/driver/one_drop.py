"""Running one drop in this process without storing it, so that a failure shows its traceback."""

from collections.abc import Iterator

from pipeline.custom.hosting import hosted
from pipeline.errors import InputError
from pipeline.study.drops import drop_from
from pipeline.study.plan import Plan
from pipeline.worker.designing import design_drop
from pipeline.worker.rows import score
from pipeline.worker.tasks import name_of


def run_one_drop(plan: Plan, number: int) -> Iterator[str]:
    """Design and score one drop for every request, and yield the lines to print."""
    with hosted(plan.user_code) as host:
        for request in plan.requests:
            config, gains, pilot_file = request.config, request.gains, request.pilot_file
            limits = [len(gains.loads)] if gains and not config.network.sampled else []
            if pilot_file and pilot_file.drops:
                limits.append(pilot_file.drops)
            if not 0 <= number < min(limits, default=number + 1):
                last = f" to {min(limits) - 1}" if limits else ""
                raise InputError(f"--drop {number} does not exist: drops are numbered from 0{last}")
            drop = drop_from(gains, config.network, number)
            file_pilots = None if pilot_file is None else pilot_file.of_drop(number)
            designed = design_drop(config, drop, file_pilots, host)
            row = score([config], [drop], [designed], host.notes)[0]["drops"]
            yield f"{name_of(config, number)}: NMSE {row['nmse'][0]:.6g}, SE {row['se'][0]:.6g}"
    yield from host.notes
