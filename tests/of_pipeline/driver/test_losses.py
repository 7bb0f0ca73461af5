"""What the driver makes of lost tasks, of Ray's missing names, and of work that others did."""

import sys
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from ray import exceptions
from support import SMALL

import pipeline
from pilotcore import Design
from pilotcore.links.moments import KEPT_BYTES
from pipeline.driver.pools import CRASH, MEMORY, NODE, Capacity, Lost, cluster, host
from pipeline.driver.pools.choice import PoolChoice
from pipeline.driver.pools.inline import InlinePool
from pipeline.driver.pools.ray_pool import depth
from pipeline.driver.scheduler import Scheduler
from pipeline.errors import RunError
from pipeline.study.plan import make_plan
from pipeline.study.sweep import Sweep
from pipeline.worker.tasks import Designed, Outcome

OF_A_NODE = [
    exceptions.NodeDiedError,
    exceptions.ObjectLostError,
    *exceptions.ObjectLostError.__subclasses__(),
]


@pytest.fixture
def ray():
    """A stand-in with Ray's errors, and none of its private names."""
    node = {"Alive": True, "Resources": {"CPU": 2.0, "memory": 8.0}}
    public = {name: Mock() for name in ("init", "put", "remote", "shutdown")}
    return SimpleNamespace(exceptions=exceptions, nodes=lambda: [node], **public)


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        *((error, NODE) for error in OF_A_NODE),
        (exceptions.OutOfMemoryError, MEMORY),
        (exceptions.WorkerCrashedError, CRASH),
    ],
)
def test_a_loss_has_the_kind_of_its_errors_class(ray, error, kind):
    assert host._Ray(ray, b"").loss(error.__new__(error)).kind == kind


def test_a_context_that_a_worker_lost_is_a_lost_node_and_its_other_errors_end_the_run(ray):
    workers, lost = host._Ray(ray, b""), exceptions.ObjectFetchTimedOutError("00", None, "")
    assert workers.loss(exceptions.RayTaskError("work", "", lost)).kind == NODE
    with pytest.raises(RunError, match="install its dependencies"):
        workers.loss(exceptions.RayTaskError("work", "", ImportError("numba")))


def test_a_clusters_capacity_is_that_of_its_nodes(ray):
    assert host._Ray(ray, b"").capacity() == Capacity(2, 8, 2)


@pytest.mark.parametrize("address", ["auto", "127.0.0.1:1"])
def test_a_cluster_is_joined_without_the_names_that_check_it(ray, monkeypatch, tmp_path, address):
    monkeypatch.setitem(sys.modules, "ray", ray)
    monkeypatch.setattr(cluster, "_check_port", Mock())
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    cluster.join(address, tmp_path, {})
    assert ray.init.call_args.args == (address,)


def test_the_scheduler_passes_over_any_number_of_points_done_meanwhile(compute, monkeypatch):
    planned = []
    monkeypatch.setattr(PoolChoice, "start", lambda self: planned.extend(self._plan.requests))
    compute("run", *SMALL, "designs=[random]")
    request, config = planned[0], planned[0].config
    requests = [
        replace(request, config=replace(config, design=replace(config.design, pilot_length=length)))
        for length in range(1, 2 * sys.getrecursionlimit())
    ]
    missing = Mock(return_value=np.ones(1, bool))
    scheduler = Scheduler(requests, missing, Mock(**{"take.return_value": {}}))
    missing.side_effect = lambda request: np.array([request is requests[-1]])
    assert [work.config for work in scheduler.next_batch(1).work] == [requests[-1].config]
    assert (scheduler.next_batch(1), scheduler.has_more) == (None, False)


@pytest.mark.parametrize(
    ("keys", "keeps"),
    [
        (("receiver=mmse",), False),
        (("receiver=mr", "power_control=full,max_min"), False),
        (("receiver=mmse,rzf",), True),
        (("receiver=mmse", "power_control=max_min"), True),
    ],
)
def test_a_batch_asks_for_the_memory_of_the_draws_that_it_keeps(compute, monkeypatch, keys, keeps):
    planned = []
    monkeypatch.setattr(PoolChoice, "start", lambda self: planned.extend(self._plan.requests))
    small = ("C=2", "N=2", "tau=2", "M=4", "drops=1", "realizations=2", "designs=[random]")
    compute("run", *small, "fading=scattering", *keys, "-m")
    missing, stored = Mock(return_value=np.ones(1, bool)), Mock(**{"take.return_value": {}})
    requests = {request.config.id: request for request in planned}.values()  # it may start twice
    assert (Scheduler(requests, missing, stored).next_batch(1).memory > KEPT_BYTES) == keeps


def grown_batch(cpus, designs, result_bytes, stored_drops=0, pilots=None):
    """Return the batch after those from which the scheduler has learnt a result's bytes.

    All designs but the first have `stored_drops` already. With `pilots`, those are only scored.
    """
    requests = make_plan(Sweep([f"designs=[{designs}]"]).points(), {}).requests

    def missing(request):
        return np.arange(10**6) >= (0 if request is requests[0] else stored_drops)

    def take(request, drops):
        return {("id", drop): pilots for drop in drops if pilots}

    scheduler = Scheduler(requests, missing, Mock(take=take))
    for _ in range(3):
        batch = scheduler.next_batch(cpus)
        part = Mock(**{"part.size": result_bytes * batch.results})
        scheduler.learn(batch, Outcome(part, seconds={"designs": 0, "scoring": 0}))
    return scheduler.next_batch(cpus)


@pytest.mark.parametrize("cpus", [2, 100, 1000, 10_000])
def test_the_results_of_all_running_batches_fit_in_the_drivers_memory(cpus):
    size = 50_000 * grown_batch(cpus, "orthogonal", 50_000).results
    assert size <= 16 * 2**20
    assert size * depth(cpus) < 3.3e9
    assert size > 16e6 or size * depth(cpus) > 2.5e9


def test_a_batch_is_sized_for_drops_that_lack_every_design():
    fresh, extended = (
        grown_batch(1000, "orthogonal,random,greedy", 10_000, stored) for stored in (0, 5000)
    )
    assert fresh.results == 3 * extended.results
    assert len(fresh.drops) == len(extended.drops)


def test_stored_pilots_count_towards_the_size_of_a_batch():
    pilots = Designed(Design(np.ones((4, 40, 10), complex)), 0.0)
    batch = grown_batch(1000, "orthogonal", 1000, pilots=pilots)
    assert 2.5e9 < len(batch.stored) * pilots.design.pilots.nbytes * depth(1000) < 3.3e9


@pytest.fixture
def deaths(monkeypatch):
    """Lists the batches that lose their worker: those with a drop where `deaths.at` holds."""
    finished = InlinePool.finished

    class Deaths(list):
        at = None

    def or_lost(pool, timeout):
        for task, outcome in finished(pool, timeout):
            works = getattr(task, "work", ())
            if any(lost.at(work.config.design, drop) for work in works for drop in work.drops):
                lost.append(task)
                outcome = Lost(CRASH, "its worker died")
            yield task, outcome

    lost = Deaths()
    monkeypatch.setattr(InlinePool, "finished", or_lost)
    monkeypatch.setattr("pipeline.driver.scheduler._PROBE_SECONDS", (0, 0))
    return lost


def test_a_design_that_always_kills_its_worker_is_given_up(command, deaths):
    deaths.at = lambda design, drop: design.name == "random"
    sweep = ("designs=[orthogonal,random]", "drops=40", "tau=2,3,4,5", "-m")
    said = command("run", *SMALL, *sweep, status=1).err
    assert said.count("random is given up") == 1
    assert "160 results failed" in said
    assert len(deaths) <= 3 * 3 + 3 * 3
    assert pipeline.load()["design"].tolist() == ["orthogonal"] * 160


def test_a_design_is_not_given_up_where_it_works(command, deaths):
    deaths.at = lambda design, drop: design.pilot_length == 2 or drop % 2
    for drops in (6, 9):  # the second run starts with three drops that fail
        command("run", *SMALL, "designs=[random]", f"drops={drops}", "tau=2,3", "-m", status=1)
        assert pipeline.load(tau=3)["drop"].tolist() == list(range(0, drops, 2))
