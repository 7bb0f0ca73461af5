"""The manual against the code: its examples run, and its reference tables are complete."""

import os
import re
import shlex
import subprocess
from importlib.util import find_spec
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT, SMALL

import pilotcore
import pipeline
from pilotcore.designs import BUILT_IN
from pipeline import limits, plots
from pipeline.store import tables
from pipeline.study.keys import RULES, keys_by_topic
from pipeline.study.sweep import Sweep, literal

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if re.search("```(sh|python)", page.read_text())]
FEWER_POINTS = {
    "experiment=paper": ["tau=2,6,10,16"],
    "experiment=sensitivity": ["network.cell_km=1", "tau=6"],
    "experiment=models": [
        *("C=4", "K=8", "M=8", "tau=6", "realizations=2"),
        *("joint.objective=nmse", "search.objective=nmse"),
        "designs=[orthogonal,search,joint]",
    ],
    "experiment=bjornson2017": ["tau=10", "M=10,12", "realizations=2"],
    "experiment=demir2021": ["C=10", "K=12", "realizations=2"],
    "model=demir2021": ["C=4", "K=8", "realizations=2"],
    "experiment=ngo2017": ["C=10", "K=8", "tau=4"],
}
# A notebook's first cell. Ray is slow to start, so only one notebook sends it its own function.
SMALL_RUNS = """
import pipeline

def small_run(*given, run=pipeline.run, **keys):
    return run(*given, **keys | {{"drops": 4, "ray.enabled": {ray}}})

pipeline.run = small_run
"""


def rows(page, heading):
    """The cells of the first table under a heading."""
    text = (ROOT / "docs" / page).read_text().split(f"# {heading}\n")[1]
    lines = re.search(r"(?m)(^\|.*\n)+", text)[0].splitlines()[2:]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def names(page, heading, column=0):
    return {name for row in rows(page, heading) for name in re.findall("`(.+?)`", row[column])}


def pipeline_commands(script):
    """The arguments of each `python -m pipeline` in a script, those behind `make` included."""
    for line in script.replace("\\\n", " ").splitlines():
        if line.startswith("make "):
            dry_run = ["make", "--dry-run", "ARGS=", *shlex.split(line, comments=True)[1:]]
            shown = subprocess.run(dry_run, cwd=ROOT, check=True, capture_output=True, text=True)
            line = shown.stdout
        for arguments in re.findall("python -m pipeline (.*)", line):
            yield shlex.split(os.path.expandvars(arguments), comments=True)


def made_small(arguments):
    if arguments[0] != "run" or "network=file" in arguments:
        return arguments
    caps = (f"{design}.max_iterations=3" for design in ("successive", "joint", "fp"))
    fewer_points = next((FEWER_POINTS[word] for word in arguments if word in FEWER_POINTS), [])
    return [*arguments, "drops=2", *caps, *fewer_points]


@pytest.mark.usefixtures("quick_figures")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, command, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    monkeypatch.setenv("SCRATCH", str(Path.cwd()))
    namespace, run = {"__name__": "__main__"}, pipeline.run
    monkeypatch.setattr(pipeline, "run", lambda *given, **keys: run(*given, **keys | {"drops": 4}))
    for language, file, code in re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page.read_text()):
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(code)
        elif language == "python" and ("import torch" not in code or find_spec("torch")):
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for arguments in pipeline_commands(code):
                command(*made_small(arguments), status=0)


@pytest.mark.parametrize("name", ["own_rule", "sweep", "one_drop"])
def test_the_notebooks_run_and_draw(name, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "clear the outputs"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SMALL_RUNS.format(ray=name == "one_drop")))
    NotebookClient(notebook, timeout=200).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


def key_row(key):
    """The cells that the table of keys must have for a key."""
    rule = RULES[key]
    return [
        f"`{key}`",
        f"`{literal(rule.default)}`" if rule.initial not in ("", None) else "",
        re.sub("^(an integer from|a number from|one of) ", "", rule.valid),
        rule.meaning.removesuffix("; `null` unsets it"),
    ]


def test_every_key_is_listed_under_its_topic_with_its_default_range_and_meaning(command):
    topics = keys_by_topic()
    assert sorted(key for keys in topics.values() for key in keys) == sorted(RULES)
    shown = command("run", "--help").out
    for topic, keys in topics.items():
        assert rows("configuration.md", topic) == [key_row(key) for key in keys]
        section = shown.split(f"\n{topic}:\n")[1].split("\n\n")[0]
        assert re.findall(r"(?m)^  ([\w.]+)=", section) == keys


def test_every_flag_experiment_and_limit_is_listed(command):
    options = command("run", "--help").out.split("options:")[1].split("keys, with")[0]
    assert names("configuration.md", "Sweeps") == set(re.findall(r"(?<= )--?[a-z][\w-]*", options))
    assert names("configuration.md", "Experiments") == set(Sweep([]).choices("experiment"))
    units = {"": 1, "MiB": 2**20, "GiB": 2**30}
    stated = (row[1].replace(",", "").partition(" ") for row in rows("configuration.md", "Limits"))
    assert sorted(int(number) * units[unit] for number, _, unit in stated) == sorted(
        value for name, value in vars(limits).items() if name.startswith("MAX_")
    )


@pytest.mark.parametrize("table", tables.SCHEMAS)
def test_every_column_is_listed(table):
    listed = names("results.md", "Every table") | names("results.md", f"`{table}`")
    keys = RULES.keys() & tables.SETTINGS if table == "drops" else set()
    assert listed | keys == set(tables.SCHEMAS[table].names)


def test_every_column_of_the_summary_is_listed(command):
    command("run", *SMALL)
    assert names("results.md", "`summarize`") == set(pipeline.summarize()) - set(tables.SETTINGS)


def test_every_public_name_and_design_is_listed():
    assert names("library.md", "The library") == set(pilotcore.__all__)
    assert names("library.md", "A study from Python") == set(pipeline.__all__)
    assert names("report.md", "Figures", column=1) == set(plots.__all__)
    assert names("designs.md", "The designs") == set(BUILT_IN)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_readme_lists_the_page_and_its_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall("(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
