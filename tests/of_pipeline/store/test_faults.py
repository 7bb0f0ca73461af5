"""Each file operation of a command fails, vanishes or is interrupted in turn. No row is lost."""

import errno
import os
import random
import shutil
from collections import Counter
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import TABLES

from pipeline.driver import runner, scheduler
from pipeline.errors import InputError, RunError
from pipeline.store import folder, parts
from pipeline.store.catalog import Catalog
from pipeline.store.folder import Folder
from pipeline.store.removal import remove
from pipeline.store.writer import Writer
from pipeline.study.plan import make_plan
from pipeline.study.sweep import Sweep

TINY = ("C=2", "N=2", "tau=2", "designs=[random]")
OPERATIONS = [
    *((os, name) for name in ("replace", "unlink", "open", "fsync", "listdir", "mkdir")),
    *((Path, name) for name in ("write_bytes", "open")),
    (parts, "_open_local"),
]


class Killed(BaseException):
    """After this, no operation of the command has any effect."""


class Saboteur:
    """Counts the operations on the results folder, and spoils the one numbered `turn`."""

    def __init__(self, patch, fault, turn):
        self.fault, self.turn, self.count, self.dead = fault, turn, 0, False
        for owner, name in OPERATIONS:
            patch.setattr(owner, name, self.wrap(name, getattr(owner, name)))

    def wrap(self, name, operation):
        def spoilt(target, *others, **keywords):
            path = "results" if name == "fsync" else str(target)
            if "results" not in Path(path).parts or path.endswith(".lock"):
                return operation(target, *others, **keywords)
            self.count += 1
            if self.dead:
                raise Killed
            if self.count == self.turn:
                self.spoil(path)
                if self.fault == "vanishes" and name in (
                    "replace",
                    "unlink",
                    "write_bytes",
                    "fsync",
                ):
                    return None
                if self.fault == "vanishes":
                    raise FileNotFoundError(errno.ENOENT, "gone", path)
            return operation(target, *others, **keywords)

        return spoilt

    def spoil(self, path):
        if self.fault == "fails":
            raise OSError(errno.EIO, "failed", path)
        if self.fault == "is interrupted":
            raise KeyboardInterrupt
        if self.fault == "is killed":
            self.dead = True
            raise Killed
        if self.fault == "loses the drafts":
            for draft in Path("results").rglob(".part-*"):
                os.remove(draft)  # noqa: PTH107  `unlink` is being counted


@pytest.fixture
def parquet_coded_once(monkeypatch):
    """Has pyarrow decode equal bytes, and encode equal rows, once. That is half of each attempt.

    Every file is still opened, read and written, at the same moment and with the same bytes.
    """
    encoded = {}

    @cache
    def decoded(data, **options):
        file = pq.ParquetFile(pa.BufferReader(data), **options)
        group = cache(file.read_row_group)
        return SimpleNamespace(
            metadata=file.metadata,
            schema_arrow=file.schema_arrow,
            num_row_groups=file.num_row_groups,
            read=cache(file.read),
            read_row_group=lambda number, names, **keys: group(number, tuple(names), **keys),
        )

    def reader(source, **options):
        return nullcontext(decoded(source.read(), **options))

    @contextmanager
    def writer(sink, schema, **options):
        groups = []
        try:
            yield SimpleNamespace(write_table=lambda *group: groups.append(group))
        finally:  # after an error, too, pyarrow ends the file with a footer
            batches = [batch for rows, _ in groups for batch in rows.to_batches()]
            key = tuple(each.serialize().to_pybytes() for each in (schema, *batches))
            if key not in encoded:
                with pq.ParquetWriter(stream := pa.BufferOutputStream(), schema, **options) as file:
                    for group in groups:
                        file.write_table(*group)
                encoded[key] = stream.getvalue()
            sink.write(encoded[key])

    monkeypatch.setattr(parts, "pq", SimpleNamespace(ParquetFile=reader, ParquetWriter=writer))


def content(root):
    """The bytes of the files that a reader sees. Of a part's new name, only its rank matters."""
    files = list(Path(root).glob("*/part-*"))
    names = sorted({path.name for path in files})
    return frozenset(
        (path.parent.name, names.index(path.name), path.read_bytes()) for path in files
    )


def rows(root):
    """Each result's rows in every table, read through the catalog."""
    catalog, found = Catalog(Folder(Path(root))), set()
    assert not catalog.damaged
    for table in TABLES:
        stored = catalog.stored[parts.counted(table)]
        wanted = {key: stored.drops(key) for key in catalog.settings()}
        pieces = catalog.scan(table, [], wanted)
        counts = Counter(drop for piece in pieces for drop in piece["drop"].to_pylist())
        found |= {(table, drop, count) for drop, count in counts.items()}
    return found


@pytest.mark.usefixtures("parquet_coded_once")
@pytest.mark.parametrize("action", ["run", "remove"])
def test_no_earlier_row_is_lost(fill, monkeypatch, action):
    monkeypatch.setattr(scheduler, "BATCH_SECONDS", 0)
    monkeypatch.setattr(folder.time, "sleep", lambda seconds: None)
    # The folder needs mending and merging: it has doubles, some in a part that holds more.
    fill(*TINY, "drops=4", "out=before")
    fill(*TINY, "drops=1", "out=copy")
    fill(*TINY, "drops=6", "out=before")
    shutil.copytree("copy", "before", dirs_exist_ok=True)
    earlier, plan = rows("before"), make_plan(Sweep([*TINY, "drops=7"]).points(), {})
    provenance = Catalog(Folder(Path("copy"))).newest_first()[0].runs[0]
    monkeypatch.setattr("pipeline.store.provenance.provenance", lambda command: provenance)
    chosen = {plan.requests[0].config.id: np.array([1, 4])}
    act = {
        "run": partial(runner.run, plan, "run", pytest.fail),
        "remove": lambda: remove(Writer(Folder(Path("results")), print), chosen, set()),
    }[action]

    checked = {content("before"): earlier}  # many faults leave the same files

    def rows_in(root):
        if (files := content(root)) not in checked:
            checked[files] = rows(root)
        return checked[files]

    def attempt(fault, turn):
        shutil.rmtree("results", ignore_errors=True)
        shutil.copytree("before", "results", copy_function=shutil.copyfile)
        with monkeypatch.context() as patch:
            saboteur = Saboteur(patch, fault, turn)
            with suppress(RunError, InputError, KeyboardInterrupt, Killed):
                act()
        kept = map(rows_in, ["results", *Path("results").glob("set_aside/removed-*")])
        assert earlier <= set().union(*kept), (fault, turn)
        return saboteur.count

    operations = attempt("none", 0)
    assert operations > 100
    faults = ["fails", "vanishes", "is interrupted", "is killed", "loses the drafts"]
    # Every operation meets one fault, drawn by the seed. PILOTCORE_EVERY_FAULT has it meet all.
    rng, count = random.Random(0), len(faults) if os.environ.get("PILOTCORE_EVERY_FAULT") else 1
    for turn in range(1, operations + 1):
        for fault in rng.sample(faults, count):
            attempt(fault, turn)
