"""`pipeline.run`. The tests with a real kernel use a real Ray."""

import os
import signal
import sys
import threading
from functools import partial
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from support import SMALL, assert_same_results

import pipeline
from pipeline.custom.fingerprint import fingerprint
from pipeline.driver import runner


def flat(network, tau, power_limit, rng, level=1.0):
    return np.full((network.cells, tau, network.users), np.mean(level))


def test_it_does_what_the_command_does(compute):
    compute("run", *SMALL, "tau=2,3", "successive.start=real", "out=shell", "-m")
    pipeline.run(*SMALL, tau=5, designs="random")
    settings = {"tau": np.arange(2, 4), "successive": {"start": "real"}, "out": Path("é (1)")}
    summary = pipeline.run(*SMALL, **settings)
    assert_same_results("shell", "é (1)")
    assert summary.equals(pipeline.summarize("shell"))
    assert pipeline.run(*SMALL, tau=3, drops=2)["drops"].tolist() == [2, 2]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tua": 3}, "did you mean tau"),
        ({"tau": [6, 0]}, "tau=0 is not valid"),
        ({"tau": []}, "empty sweep"),
        ({"tau": object()}, "only text, numbers and lists"),
        ({"designs": [lambda network: 0]}, "does not fit its function"),
        ({"designs": {"joint": flat}}, "cannot name a design"),
        ({"designs": {"Random": "orthogonal"}}, "orthogonal cannot be renamed Random"),
    ],
)
def test_bad_input_raises(command, settings, message):
    with pytest.raises(ValueError, match=message):
        pipeline.run(**settings)
    assert not list(Path().iterdir())


def test_functions_closures_and_partials(command, designed):
    def closure(level):
        return lambda *arguments: flat(*arguments, level)

    def designs(level):
        return [
            flat,
            closure(level),
            partial(flat, level=3),
            partial(flat, level=np.full(2, level)),
        ]

    summary = pipeline.run(*SMALL, designs=designs(2))
    assert summary["design"].tolist() == ["flat", "flat_2", "flat_3", "lambda"]
    power = pipeline.load("results", "users").groupby("design")["pilot_power_mw"].mean()
    assert power.tolist() == [1, 9, 4, 4]
    designed.clear()
    pipeline.run(*SMALL, designs=designs(2))
    assert not designed
    pipeline.run(*SMALL, designs=designs(5))
    assert {name for name, _ in designed} == {"flat_3", "lambda"}


CELL = """
import dataclasses, functools
import numba, numpy as np
TABLE, NAMES = np.arange(4.0), {"a", "b", "c"}

@dataclasses.dataclass
class Model:
    scale: float = 2.0
    def apply(self, x): return self.scale * x + 7

@functools.cache
def cached(x): return x + 11

@numba.njit
def compiled(x): return x + 13

MODEL = Model()
def design(network, tau, power_limit, rng, power=17):
    return [MODEL.apply(cached(compiled(TABLE[n]))) for n in range(len(NAMES))]
"""


@pytest.mark.parametrize("edit", ["4.0", '"c"', "2.0", "+ 7", "+ 11", "+ 13", "=17"])
def test_a_fingerprint_follows_all_that_a_function_reaches(edit):
    def digest(code):
        namespace = {"__name__": "__main__"}
        exec(code, namespace)
        found = fingerprint(namespace["design"])
        assert not found.unknown
        return found.digest

    assert digest(CELL) == digest(f"\n\n# moved\n{CELL}\nOTHER = 1")
    assert digest(CELL) != digest(CELL.replace(edit, edit[:-1] + ('d"' if '"' in edit else "5")))


def test_what_cannot_be_told_is_computed_again(command, designed, capsys):
    lock = threading.Lock()
    for _ in range(2):
        pipeline.run(*SMALL, designs=[lambda *arguments: lock and flat(*arguments)])
    assert len(designed) == 8
    assert "uses a lock, in which a change cannot be detected" in capsys.readouterr().err


def test_in_this_process_it_prints_stores_on_an_interrupt_and_leaves_all_as_it_was(command, capsys):
    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return (
            handlers,
            dict(os.environ),
            Path.cwd(),
            list(sys.path),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
        )

    def stops(network, tau, power_limit, rng):
        print("hello")
        if network.gain.sum() == third:
            signal.raise_signal(signal.SIGINT)
        return flat(network, tau, power_limit, rng)

    pipeline.run(*SMALL, designs="random")
    third, before = pipeline.load_network(drop=2).gain.sum(), state()
    with pytest.raises(KeyboardInterrupt, match="2 new results"):
        pipeline.run(*SMALL, "ray.enabled=false", designs=[stops])
    assert pipeline.load(design="stops")["drop"].tolist() == [0, 1]
    assert capsys.readouterr().out.count("hello") == 3
    with pytest.raises(RuntimeError, match=r"4 results failed.*ZeroDivisionError"):
        pipeline.run(*SMALL, designs=[lambda *arguments: 1 / 0])
    assert state() == before


DEFINITIONS = f"""
import functools, os, signal, subprocess, threading, time
import numpy as np, pipeline
SMALL, NAMES = {SMALL}, {{"a", "b"}}

@functools.cache
def level(): return len(NAMES)

def mine(network, tau, power_limit, rng, pause=0.0):
    time.sleep(pause)
    return level() * rng.random((network.cells, tau, network.users))
"""
GUEST = """
from pipeline.driver.pools.private import import_private_ray
ray = import_private_ray()
ray.init("local", _node_ip_address="127.0.0.1", include_dashboard=False, num_cpus=1,
         object_store_memory=10**8, _temp_dir=os.environ["SHORT"])
theirs, child = ray.put(1), subprocess.Popen(["sleep", "100"])
state = lambda: (dict(os.environ), os.getcwd(), signal.getsignal(2), signal.getsignal(15))
before = state()
pipeline.run(*SMALL, designs=["orthogonal", mine])
assert (state(), child.poll(), ray.get(theirs)) == (before, None, 1)
child.kill(); ray.shutdown()
"""
INTERRUPTED = """
def interrupt():
    while not any(name.startswith("part") for name in os.listdir("slow/drops")): time.sleep(0.1)
    os.kill(os.getpid(), signal.SIGINT)
os.makedirs("slow/drops"); threading.Thread(target=interrupt).start()
try:
    pipeline.run(*SMALL, designs=[functools.partial(mine, pause=0.2)], drops=900, out="slow")
except KeyboardInterrupt:
    assert 0 < len(pipeline.load("slow")) < 900
    print("stored")
"""


def test_in_a_real_kernel(tmp_path, monkeypatch, short_folder):
    def in_a_new_kernel(*cells):
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
        NotebookClient(notebook, timeout=60).execute(cwd=tmp_path)
        return [
            "".join(output.get("text", "") for output in cell.outputs) for cell in notebook.cells
        ]

    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    for name, value in {
        "IPYTHONDIR": tmp_path,
        "SHORT": short_folder,
        "RAY_AUTH_TOKEN": "own",
    }.items():
        monkeypatch.setenv(name, str(value))
    _, guest, interrupted = in_a_new_kernel(DEFINITIONS, GUEST, INTERRUPTED)
    assert "100% |" in guest
    assert "stored" in interrupted
    again = "pipeline.run(*SMALL, 'ray.enabled=false', designs=['orthogonal', mine], out='{}');"
    outputs = in_a_new_kernel("pass", DEFINITIONS, again.format("results"), again.format("inline"))
    assert "8 reused" in outputs[2]
    assert_same_results(tmp_path / "results", tmp_path / "inline")


def test_a_list_of_paths_is_swept(command):
    paths = [Path("a/one, é.npy"), "a/two.npy"]
    Path("a").mkdir()
    for seed, path in enumerate(paths):
        np.save(path, np.random.default_rng(seed).uniform(-130, -100, (1, 2, 2, 3)))
    summary = pipeline.run(network={"kind": "file", "path": paths}, tau=2, designs="random")
    assert {Path(path).name for path in summary["network.path"]} == {"one, é.npy", "two.npy"}


@pytest.mark.parametrize("level", [np.float64(2), np.float32(2), np.int64(2), np.array(2.0)])
def test_a_partials_numpy_number_is_a_setting_like_pythons(command, level):
    study = (*SMALL, "custom.flat._check_=false")  # a trial would start a process
    ours = pipeline.run(*study, designs=[partial(flat, level=level)])
    pythons = pipeline.run(*study, designs=[partial(flat, level=level.item())])
    assert ours["custom.flat.level"].item() == 2
    assert ours["config_id"].item() == pythons["config_id"].item()


def test_the_check_of_a_passed_function_can_be_turned_off(command, monkeypatch):
    plans, run = [], runner.run
    monkeypatch.setattr(runner, "run", lambda plan, *rest: plans.append(plan) or run(plan, *rest))
    pipeline.run(*SMALL, designs=[flat])
    pipeline.run(*SMALL, "custom.flat._check_=false", designs=[flat])
    pipeline.run(*SMALL, designs=[flat], custom={"flat": {"_check_": False}})
    assert [plan.requests[0].check for plan in plans] == [True, False, False]
    assert len({plan.requests[0].config.id for plan in plans}) == 1
