"""One batch: draw its drops, design their pilots once, score them for each processing, encode."""

import time
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import groupby

import pyarrow as pa

from pilotcore.links.choices import WrongReturnError
from pilotcore.links.receivers import are_nearly_parallel
from pipeline.custom.hosting import DesignHost
from pipeline.errors import RunError, first_line
from pipeline.store import parts, tables
from pipeline.study.drops import Drop, make_drop
from pipeline.study.settings import Config, NetworkSettings
from pipeline.worker.designing import design_drop
from pipeline.worker.rows import score
from pipeline.worker.tasks import Batch, Context, Designed, Failure, Outcome, Work
from pipeline.worker.warming import warm_design, warm_scoring

_SCORING_BYTES = 16 * 2**20  # drops are scored in chunks that stay in the processor's cache
_NEARLY_PARALLEL = (
    "warning: {} gives users of one cell nearly parallel pilots, which receiver=zf tells apart at "
    "a great cost in SE: give users that share a pilot exactly the same one, or use receiver=rzf"
)


def run_batch(batch: Batch, context: Context, host: DesignHost) -> Outcome:
    """Compute a batch, and return its rows as an encoded part.

    Failures come back as data, because not every exception can be unpickled by the driver.
    """
    run, started = _BatchRun(batch, context, host), time.perf_counter()
    outcome = run.outcome
    try:
        for work in batch.work:
            warm_design(work.config)
            warm_scoring(work.config)
    except Exception as error:
        raise RunError(f"the kernels do not load: {first_line(error)}") from None
    outcome.seconds["loading"] = time.perf_counter() - started
    # One step for all drops, then the next, because small arrays are slow in cold caches.
    try:
        for work in batch.work:
            run.design(work)
    except KeyboardInterrupt:  # only in the user's own process
        outcome.interrupted = True
    by_estimates = defaultdict(list)
    for work in batch.work:
        by_estimates[_estimates_key(work)].append(work)
    for works in by_estimates.values():
        run.score(works)
    scored = time.perf_counter()
    outcome.seconds["scoring"] = scored - started - sum(outcome.seconds.values())
    outcome.encoded = run.encode()
    outcome.notes, host.notes = host.notes | outcome.notes, {}
    outcome.seconds["encoding"] = time.perf_counter() - scored
    return outcome


def _estimates_key(work: Work) -> Hashable:
    """Return what is the same for all work that rests on the same channel estimates."""
    config, link = work.config, work.config.link
    return config.pilots_id, config.network, link.antennas, link.serving, link.clusters, *work.drops


def _misleads_zero_forcing(work: Work, designed: Designed) -> bool:
    """Return whether a user's own pilots are nearly parallel, as rounded ones are, under ZF."""
    config = work.config
    # Under scattering even users of one pilot have estimates of their own.
    is_exposed = config.link.receiver == "zf" and config.network.spread_deg is None
    is_from_user = bool(config.design.custom or work.file_pilots)
    return is_exposed and is_from_user and are_nearly_parallel(designed.design.pilots)


class _BatchRun:
    """The drops, pilots and rows of one batch, as they are computed."""

    def __init__(self, batch: Batch, context: Context, host: DesignHost) -> None:
        self._batch, self._context, self._host = batch, context, host
        self.outcome = Outcome()
        self._drops: dict[NetworkSettings, dict[int, Drop]] = {}
        self._designed: dict[tuple[str, int], Designed | Failure] = dict(batch.stored)
        self._tables: dict[str, list[pa.Table]] = {name: [] for name in tables.SCHEMAS}

    def design(self, work: Work) -> None:
        """Make a work's drops and design their pilots, except where the batch has them already."""
        config, drops = work.config, self._drops.setdefault(work.config.network, {})
        for number in work.drops:
            if number not in drops:
                try:
                    source = self._batch.sources.get(number)
                    drops[number] = make_drop(config.network, number, source)
                except Exception as error:
                    self._fail(config, number, error)
        for number in (number for number in work.drops if number in drops):
            key = config.pilots_id, number
            if key not in self._designed:
                try:
                    result = design_drop(
                        config, drops[number], work.file_pilots.get(number), self._host
                    )
                    self.outcome.seconds["designs"] += result.seconds
                    self._designed[key] = result
                except (Exception, SystemExit) as error:
                    self._designed[key] = self._failure(config, number, error)
            designed = self._designed[key]
            if isinstance(designed, Failure):
                self.outcome.failures.append(designed._replace(config=config))
            elif _misleads_zero_forcing(work, designed):
                self.outcome.notes[_NEARLY_PARALLEL.format(config.design.name)] = None

    def score(self, works: list[Work]) -> None:
        """Score the same pilots on the same drops, under each work's processing."""
        configs = [work.config for work in works]
        pieces: dict[str, list[dict[str, tables.Rows]]] = defaultdict(list)
        for chunk in self._chunks(works):
            for config, rows in self._scored(configs, chunk):
                pieces[config.id].append(rows)
        for work in works:
            settings = {**work.config.columns, "config_id": work.config.id}
            for table in self._tables:
                if table != "pilots" or work.save_pilots:
                    table_rows = [rows[table] for rows in pieces[work.config.id]]
                    self._tables[table] += tables.build(table, settings, table_rows)

    def _chunks(self, works: list[Work]) -> Iterator[list[tuple[Drop, Designed]]]:
        """Yield the drops that have pilots, in chunks of equally many users to score at once."""
        config = works[0].config
        drops, ready = self._drops.get(config.network, {}), []
        for number in works[0].drops:
            designed = self._designed.get((config.pilots_id, number))
            if number in drops and isinstance(designed, Designed):
                ready.append((drops[number], designed))
        at_once = max(_SCORING_BYTES // max(work.memory for work in works), 1)
        # Another drop's clusters or kind of pilots would change the way, and so the rounding.
        if config.link.is_cooperative or config.design.sees_all:
            at_once = 1
        for _, alike in groupby(ready, lambda pair: len(pair[0].network.cell_of)):
            pairs = list(alike)
            for first in range(0, len(pairs), at_once):
                yield pairs[first : first + at_once]

    def _scored(
        self, configs: list[Config], chunk: list[tuple[Drop, Designed]]
    ) -> list[tuple[Config, dict[str, tables.Rows]]]:
        """Return each config's rows for a chunk of drops, without the results that fail."""
        drops, results = zip(*chunk, strict=True)
        try:
            rows = score(configs, drops, results, self.outcome.notes)
            return list(zip(configs, rows, strict=True))
        except Exception as error:
            if len(configs) == len(chunk) == 1:
                self._fail(configs[0], drops[0].number, error)
                return []
        # Score each result alone, so that only the culprit fails.
        return [
            found
            for config in configs
            for pair in chunk
            for found in self._scored([config], [pair])
        ]

    def encode(self) -> parts.Encoded | None:
        """Return the scored rows as a part, or None if there are none."""
        if not self._tables["drops"]:
            return None
        configs = [work.config for work in self._batch.work]
        metadata = {
            **self._context.provenance,
            "settings": {config.id: config.columns for config in configs},
            "inputs": {},
        }
        for config in configs:
            if custom := config.design.custom:
                variant = parts.variant_of(config.columns)
                read = self._host.inputs(config.design.name, custom)
                metadata["inputs"][variant] = {**self._context.inputs.get(variant, {}), **read}
        held = {
            table: parts.held_in(pa.concat_tables(self._tables[table]))
            if self._tables[table]
            else {}
            for table in parts.COUNTED
        }
        return parts.encode(parts.new_name(), self._tables, held, metadata)

    def _fail(self, config: Config, drop: int, error: Exception) -> None:
        self.outcome.failures.append(self._failure(config, drop, error))

    def _failure(self, config: Config, drop: int, error: BaseException) -> Failure:
        if isinstance(error, WrongReturnError):
            return Failure(config, drop, str(error), is_wrong_return=True)
        return Failure(config, drop, self._cause(error))

    def _cause(self, error: BaseException) -> str:
        """Return an error as one line, with advice if a cluster's node lacks a file."""
        cause = f"{type(error).__name__}: {first_line(error)}"
        if self._context.on_cluster and isinstance(error, FileNotFoundError | ModuleNotFoundError):
            cause += (
                ". Only the modules that a design imports by name are shipped, and no other files: "
                "put the missing file at the same path on every node"
            )
        return cause
