"""The outcomes that workers send to the driver."""

import gc
import pickle
import weakref

import pytest

from pipeline.driver.pools.inline import InlinePool
from pipeline.store.merging import Merge
from pipeline.store.writer import Writer


@pytest.mark.parametrize("merges", [False, True])
def test_the_driver_lets_go_of_results_once_they_are_stored(compute, monkeypatch, merges):
    finished, finish = InlinePool.finished, Writer.finish
    contents, kinds, still_held = [], set(), []

    def through_messages(pool, timeout):
        for task, outcome in finished(pool, timeout):
            arrived = pickle.loads(pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL))
            contents.extend(map(weakref.ref, arrived.encoded.files.values()))
            kinds.add(type(task))
            yield task, arrived

    def counting_contents(writer, requests):
        gc.collect()
        still_held.append(sum(content() is not None for content in contents))
        finish(writer, requests)

    monkeypatch.setattr(InlinePool, "sees_folder", False)  # as on a cluster
    monkeypatch.setattr(InlinePool, "finished", through_messages)
    monkeypatch.setattr(Writer, "finish", counting_contents)
    monkeypatch.setattr("pipeline.driver.scheduler.BATCH_SECONDS", 0)  # a part for each drop
    compute("run", "designs=[orthogonal]", f"drops={6 if merges else 3}")
    assert (Merge in kinds) == merges
    assert len(contents) >= 3 * 4
    assert still_held == [0]
