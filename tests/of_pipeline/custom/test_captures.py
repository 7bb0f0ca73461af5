"""The digest of what a passed function captures."""

import pickle
import sys
from collections import namedtuple
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SMALL

import pipeline
from pipeline.custom.fingerprint import fingerprint


def flat(network, tau, power_limit, rng, weights):
    return np.ones((network.cells, tau, network.users))


def said_by_run(capsys, weights):
    unchecked = ("ray.enabled=false", "custom.flat._check_=false")
    pipeline.run(*SMALL, *unchecked, designs=[partial(flat, weights=weights)])
    return capsys.readouterr().err


class Addressed:
    """Its pickle holds its address."""

    def __init__(self, values, address=None):
        self.values = values

    def __reduce__(self):
        return type(self), (self.values, id(self))


def test_a_tensor_counts_by_its_values(monkeypatch):
    torch = ModuleType("torch")
    torch.save = lambda storage, stream: pickle.dump(storage.values, stream)
    monkeypatch.setitem(sys.modules, "torch", torch)
    storage = type("TypedStorage", (Addressed,), {"__module__": "torch.storage"})
    found = [fingerprint(SimpleNamespace(weight=storage([value]))) for value in (1, 1, 2)]
    assert found[0].digest == found[1].digest != found[2].digest
    assert not (found[0].unknown or found[0].unsteady_class())


def test_a_capture_that_differs_from_copy_to_copy_is_named(command, capsys):
    steady = [pd.DataFrame({"a": [1], "b": ["x"]}), np.random.default_rng(0), {np.float32(1)}]
    assert "flat uses" not in said_by_run(capsys, steady)
    assert "uses a Addressed" in said_by_run(capsys, [steady, SimpleNamespace(a=Addressed([1]))])
    assert "uses a RandomState" in said_by_run(capsys, stats.norm(0, 1))


def tangle(count, kind, node=SimpleNamespace):
    """Objects that each hold all the others."""
    nodes = [node() for _ in range(count)]
    for number, each in enumerate(nodes):
        each.number, each.others = number, kind(other for other in nodes if other is not each)
    return nodes


@pytest.mark.parametrize(("count", "kind"), [(2, set), (3, set), (30, frozenset), (30, list)])
def test_objects_that_hold_each_other_count_by_their_values_and_links(count, kind):
    node = type("Node", (), {})
    same, again, changed, relinked = (tangle(count, kind, node) for _ in range(4))
    changed[-1].number = -1
    relinked[-1].others = kind([relinked[-1], *list(relinked[-1].others)[1:]])
    found = [fingerprint(nodes[0]) for nodes in (same, again, changed, relinked)]
    assert not any(each.unknown for each in found)
    assert found[0].digest == found[1].digest
    assert len({each.digest for each in found}) == 3


def test_each_object_is_read_once(capsys):
    node = type("Node", (), {"__getstate__": lambda self: print(self.number) or vars(self)})
    assert fingerprint(tangle(5, list, node)).digest
    assert sorted(capsys.readouterr().out.split()) == list("01234")


def test_small_cycles_and_shared_values_keep_their_released_digests():
    shared = [1.5, {"a", frozenset({2})}]
    values = [tangle(2, list), tangle(5, tuple), [shared, (shared, shared)]]
    released = ["9eb649892c3f", "e527035946bf", "519cfa8bd839"]  # by commit 9a322ac
    assert [fingerprint(value).digest.hex()[:12] for value in values] == released


def test_an_object_whose_class_has_a_class_method_counts_by_its_values():
    weights = namedtuple("Weights", "first second")
    found = [fingerprint(weights(1, second)) for second in (2, 2, 3)]
    assert found[0].digest == found[1].digest != found[2].digest
