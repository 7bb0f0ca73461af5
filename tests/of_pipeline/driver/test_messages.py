"""The messages that carry tasks and outcomes between the driver and its workers."""

import gc
import weakref

import numpy as np
import pytest

from pipeline.driver.pools.inline import InlinePool
from pipeline.store.merging import Merge
from pipeline.store.writer import Writer
from pipeline.worker import packing


def as_message(value):
    """Pack a value as an array, which unlike bytes can have a weak reference."""
    return np.frombuffer(b"".join(packing.pack(value)), np.uint8)


def test_a_files_content_arrives_uncopied_and_other_arrays_whole():
    rng = np.random.default_rng(0)
    sent = {
        "content": rng.integers(256, size=1000, dtype=np.uint8),
        "drops": np.arange(7),
        "pilots": (rng.normal(size=(3, 4)) * 1j).T,
        "heard": rng.random(5) < 0.5,
    }
    message = as_message(sent)
    arrived = packing.unpack(message)
    np.testing.assert_equal(arrived, sent)
    assert [key for key in sent if np.shares_memory(arrived[key], message)] == ["content"]


@pytest.mark.parametrize("merges", [False, True])
def test_the_driver_lets_go_of_results_once_they_are_stored(command, monkeypatch, merges):
    finished, finish = InlinePool.finished, Writer.finish
    messages, kinds, still_held = [], set(), []

    def through_messages(pool, timeout):
        for task, outcome in finished(pool, timeout):
            message = as_message(outcome)
            messages.append(weakref.ref(message))
            kinds.add(type(task))
            yield task, packing.unpack(message)

    def counting_messages(writer, requests):
        gc.collect()
        still_held.append(sum(message() is not None for message in messages))
        finish(writer, requests)

    monkeypatch.setattr(InlinePool, "sees_folder", False)  # as on a cluster
    monkeypatch.setattr(InlinePool, "finished", through_messages)
    monkeypatch.setattr(Writer, "finish", counting_messages)
    monkeypatch.setattr("pipeline.driver.scheduler.BATCH_SECONDS", 0)  # a part for each drop
    command("run", "designs=[orthogonal]", f"drops={6 if merges else 3}")
    assert (Merge in kinds) == merges
    assert len(messages) >= 3
    assert still_held == [0]
