import signal
import sys
import tempfile
from contextlib import nullcontext

import pytest
from support import Finished

from pipeline import cli, runner, user_designs
from pipeline.worker.batch import run_batch


class InlinePool:
    """Stands in for Ray, which is slow to start. test_ray and test_cluster use the real one."""

    cpus = 1

    def __init__(self):
        self.waiting = []

    @property
    def busy(self):
        return bool(self.waiting)

    @property
    def has_room(self):
        return len(self.waiting) < 2

    def submit(self, batch):
        self.waiting.append(batch)

    def finished(self, timeout):
        if self.waiting:
            batch = self.waiting.pop()  # out of order, as on a cluster
            yield batch, run_batch(batch)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(runner, "open_pool", lambda *settings: nullcontext(InlinePool()))

    def run(*arguments, status=0):
        handler = signal.getsignal(signal.SIGTERM)
        try:
            finished = Finished(cli.main(list(arguments)), *capsys.readouterr())
        finally:
            signal.signal(signal.SIGTERM, handler)
            # A new process would read the user's files anew.
            user_designs.code_of.cache_clear()
            sys.path_importer_cache.clear()
            for name, module in list(sys.modules.items()):
                if str(vars(module).get("__file__")).startswith(str(tmp_path)):
                    del sys.modules[name]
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
        assert (finished.out, finished.err.count("\n")) == ("", 1)
        return finished.err

    return run
