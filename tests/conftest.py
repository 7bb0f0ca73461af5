import copy
import gc
import os
import signal
import sys
import tempfile
from contextlib import nullcontext
from functools import cache

import cloudpickle
import pytest
from hydra._internal.core_plugins.importlib_resources_config_source import (
    ImportlibResourcesConfigSource,
)
from matplotlib.figure import Figure
from support import Finished
from threadpoolctl import threadpool_limits

from pipeline import cli
from pipeline.custom import hosting
from pipeline.driver import runner
from pipeline.driver.pools.choice import PoolChoice
from pipeline.driver.scheduler import Scheduler
from pipeline.store import provenance
from pipeline.study import sweep as sweeps
from pipeline.study.plan import make_plan
from pipeline.study.sweep import Sweep
from pipeline.worker import batch


def pytest_collection_modifyitems(items):
    """Start with the files that compile the kernels or take long, so that none ends alone."""
    first = ("test_joint", "test_cluster", "test_ray", "test_designs", "test_docs", "test_faults")
    rank = {name: place for place, name in enumerate(first)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(first)))


def pytest_collection_finish():
    """Spare the garbage collector all that was imported, as the command does."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def constants_computed_once():
    """The schema, the shipped configs, versions and commit take half of a tiny command's time."""
    load, known = Sweep._load, {}

    def remembering(sweep, files):
        providers = [source.provider for source in sweep._loader.get_sources()]
        if "command-line" in providers or "hydra.searchpath" in files:
            return load(sweep, files)
        key = (sweep._config_name, repr(files))
        if key not in known:
            known[key] = cloudpickle.dumps(load(sweep, files))  # far quicker to copy this way
        return cloudpickle.loads(known[key])

    load_packaged, packaged = ImportlibResourcesConfigSource.load_config, {}

    def remembering_hydras_own(source, config_path):
        key = (source.provider, source.path, config_path)
        if key not in packaged:
            packaged[key] = load_packaged(source, config_path)
        return copy.deepcopy(packaged[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ImportlibResourcesConfigSource, "load_config", remembering_hydras_own)
        patch.setattr(provenance.metadata, "version", cache(provenance.metadata.version))
        patch.setattr(Sweep, "_load", remembering)
        patch.setattr(sweeps, "_set_up_hydra", cache(sweeps._set_up_hydra))
        patch.setattr(hosting, "threadpool_limits", nullcontext)  # as `one_blas_thread` does that
        patch.setattr(provenance, "_git_commit", cache(provenance._git_commit))
        yield


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """Only a power cut could tell. Commands in processes of their own still flush their files."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)  # which refuses a closed descriptor too
        yield


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """Test processes run side by side, where BLAS's waiting threads slow each other severalfold."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def few_batches(request, monkeypatch):
    """Probing single drops, and merging their parts, is a third of a tiny run's time.

    Tests of the driver and the store keep the real batches, as does any that looks at either.
    """
    names = {*vars(getattr(request, "module", None) or pytest), *request.fixturenames}
    looks = names & {"scheduler", "parts", "designed"}
    if not looks and request.path.parent.name not in ("driver", "store"):
        monkeypatch.setattr(Scheduler, "_size", lambda *_: 100)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    # Ray is slow to start. The tests of the driver use the real one, in processes of their own.
    monkeypatch.setattr(PoolChoice, "start", lambda self: None)

    def run(*arguments, status=0):
        handler = signal.getsignal(signal.SIGTERM)
        try:
            finished = Finished(cli.main(list(arguments)), *capsys.readouterr())
        finally:
            signal.signal(signal.SIGTERM, handler)
            sys.path_importer_cache.clear()
        assert finished.status == status, finished.err
        return finished

    return run


@pytest.fixture
def compute(command, monkeypatch):
    """Runs a command line as `command` does, but prints no table, and returns what it said.

    The table is a quarter of a tiny run's time, and most tests never read it.
    """

    def run(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr("pipeline.cli.terminal.print_summary", lambda *_: None)
            return command(*arguments).err

    return run


@pytest.fixture
def fill(command, capsys):
    """Stores a sweep's rows as `run` does, but prints no table. Returns what the run said."""

    def run(*overrides):
        plan = make_plan(Sweep(overrides, multirun=True).points(), {})
        runner.run(plan, " ".join(overrides), lambda failure: pytest.fail(failure.cause))
        return capsys.readouterr().err

    return run


@pytest.fixture
def quick_figures(monkeypatch):
    """Draws each figure once, coarsely and without a layout, which is most of a report's time."""
    save, drawn = Figure.savefig, set()

    def save_quickly(figure, *given, **keys):
        figure = Figure((1, 1)) if figure in drawn else figure
        drawn.add(figure)
        figure.set_layout_engine("none")
        save(figure, *given, **keys | {"dpi": 50})

    monkeypatch.setattr(Figure, "savefig", save_quickly)


@pytest.fixture(scope="module")
def short_folder():
    """pytest's own temp folders are too long for Ray's sockets."""
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        yield folder


@pytest.fixture
def refusal(command, tmp_path):
    """The message for bad input, which must be one line, with nothing written."""

    def run(*arguments):
        before = set(tmp_path.rglob("*"))
        finished = command(*arguments, status=2)
        assert set(tmp_path.rglob("*")) == before
        said = [
            line
            for line in finished.err.splitlines()
            if not line.startswith(("Simulating ", "Read "))
        ]
        assert (finished.out, len(said)) == ("", 1), finished
        return finished.err

    return run


@pytest.fixture
def designed(monkeypatch):
    """Lists each design and drop that is run, and raises where `designed.fails` holds."""
    design_drop = batch.design_drop

    class Calls(list):
        def fails(self, config, drop):
            return False

    def noting(config, drop, *others):
        calls.append((config.design.name, drop.number))
        if calls.fails(config, drop.number):
            raise ArithmeticError("no luck")
        return design_drop(config, drop, *others)

    calls = Calls()
    monkeypatch.setattr(batch, "design_drop", noting)
    return calls
