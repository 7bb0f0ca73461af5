"""Running tasks in a worker. Tasks and outcomes travel as pickles, which Ray does not open."""

import gc
import os
import pickle
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress

from pipeline.custom import modules
from pipeline.custom.hosting import DesignHost
from pipeline.errors import RunError
from pipeline.store.merging import Merge
from pipeline.store.parts import DamagedFileError
from pipeline.worker.batch import run_batch
from pipeline.worker.tasks import Batch, Context, Outcome

# A worker serves one command, so it opens the context once and stays inside it.
_opened: list[tuple[Context, DesignHost, ExitStack]] = []


def serve(context: Callable[[], bytes], payload: bytes) -> bytes:
    """Run a pickled task, and return its pickled outcome. The first call opens the context."""
    if is_first := not _opened:
        _opened.append(open_context(context()))
    outcome = perform(pickle.loads(payload), *_opened[0][:2])
    if is_first:
        gc.freeze()  # all that has been loaded stays, so searching it for garbage is time lost
        gc.set_threshold(1000)
    return pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL)


def perform(task: Batch | Merge, context: Context, host: DesignHost) -> Outcome:
    """Run a batch or a merge in this process."""
    if isinstance(task, Merge):
        # Merging can wait, for room on the disk or for a run that mends the damage.
        with suppress(OSError, DamagedFileError, RunError):
            return Outcome(task.run())
        return Outcome()
    return run_batch(task, context, host)


class _WithoutPandas:
    """An import hook that makes pandas look absent, which spares a worker its slow import."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def open_context(pickled: bytes) -> tuple[Context, DesignHost, ExitStack]:
    """Set this process up from `Context.pickled`, and return the context and a design host.

    The user's modules can be imported until the returned stack is closed.
    """
    context, functions = pickle.loads(pickled)
    # Ray's own handler raises SystemExit, which would pass for the design's own.
    with suppress(ValueError):
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with suppress(OSError):  # where the command's folder exists, a design's own files are found
        os.chdir(context.folder)
    sys.path += [entry for entry in context.search_path if entry not in sys.path]
    if not context.user_code:  # pyarrow would import pandas only to see that it exists
        sys.meta_path.insert(0, _WithoutPandas())
    stack, code = ExitStack(), context.user_code
    stack.enter_context(modules.isolated(each.sources for each in code.values()))
    opened = {key: code[key].with_function(functions[key]) for key in code}
    return context, DesignHost(opened, remote=True), stack
