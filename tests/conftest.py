import copy
import gc
import signal
import sys
import tempfile

import pytest
from support import Finished
from threadpoolctl import threadpool_limits

from pipeline import cli
from pipeline.driver.pools.choice import PoolChoice
from pipeline.study.config_files import Loader, _UsersFiles
from pipeline.worker import batch


def pytest_collection_finish():
    """Spare the garbage collector all that was imported, as the command does."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def shipped_configs_composed_once():
    """Composing takes a quarter of a tiny command's time, and the shipped files never change."""
    compose, known = Loader.compose, {}

    def remembering(loader, config_name, overrides):
        has_users_files = any(isinstance(source, _UsersFiles) for source in loader.get_sources())
        if has_users_files or "hydra.searchpath" in str(overrides):
            return compose(loader, config_name, overrides)
        key = (config_name, *overrides)
        if key not in known:
            known[key] = compose(loader, config_name, overrides)
        return copy.deepcopy(known[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Loader, "compose", remembering)
        yield


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """Test processes run side by side, where BLAS's waiting threads slow each other severalfold."""
    with threadpool_limits(1):
        yield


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
