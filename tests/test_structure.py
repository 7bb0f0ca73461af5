"""Imports run one way between folders, and each framework has one home."""

import ast
import re

import pytest
from support import ROOT

from pilotcore.designs import BUILT_IN
from pipeline.study.keys import DESIGN

# Each may import only from those before it.
ORDER = [
    *("pilotcore.arrays", "pilotcore.array_files", "pilotcore.options", "pilotcore.parameters"),
    *("pilotcore.power", "pilotcore.complexity", "pilotcore.networks", "pilotcore.kernels"),
    *(
        "pilotcore.links",
        "pilotcore.objectives",
        "pilotcore.solvers",
        "pilotcore.designs",
        "pilotcore",
    ),
    *(
        "pipeline.errors",
        "pipeline.messages",
        "pipeline.flags",
        "pipeline.limits",
        "pipeline.paths",
        "pipeline.texts",
    ),
    *("pipeline.gains", "pipeline.custom", "pipeline.study", "pipeline.store"),
    *("pipeline.worker", "pipeline.driver", "pipeline.analysis", "pipeline.plots"),
    *("pipeline.report", "pipeline.notebook", "pipeline.cli", "pipeline"),
]
SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text())
    for package in ("pilotcore", "pipeline")
    for path in (ROOT / package).rglob("*.py")
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def level(module):
    names = module.split(".")
    return ORDER.index(folder if (folder := ".".join(names[:2])) in ORDER else names[0])


@pytest.mark.parametrize("path", SOURCES)
def test_imports_run_one_way(path):
    own = level(path.removesuffix(".py").replace("/", "."))
    ours = [each for each in imports(SOURCES[path]) if each.startswith(("pilotcore", "pipeline"))]
    assert [each for each in ours if level(each) > own] == []


@pytest.mark.parametrize(
    ("library", "home"),
    [
        ("hydra", "pipeline/study/(sweep|config_files).py"),
        ("ray", "pipeline/driver/pools/(host|private|cluster).py"),
        ("numba", "pilotcore/kernels/"),
    ],
)
def test_each_framework_has_one_home(library, home):
    users = [
        path
        for path, tree in SOURCES.items()
        if library in (each.split(".")[0] for each in imports(tree))
    ]
    assert users
    assert [path for path in users if not re.match(home, path)] == []


def test_only_the_designs_name_a_design_or_its_keys():
    names = {*BUILT_IN, *DESIGN} - {"file"}  # which is a kind of network too
    for path, tree in SOURCES.items():
        texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert path.startswith("pilotcore/designs/") or not texts & names, path
