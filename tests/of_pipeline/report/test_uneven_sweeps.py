"""Sweeps in which a key is unset, a design is edited, or rows come from two folders."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import summary_of

import pipeline
from pipeline import plots
from pipeline.report import contents

SMALL = ("run", "C=2", "tau=2", "drops=2", "designs=[orthogonal,random]")
MINE = (
    *("run", "C=2", "N=2", "tau=2", "drops=2", "designs=[random,mine]"),
    *("custom.mine._target_=own.f", "custom.mine._check_=false"),
)
OWN = """
import os

def f(network, tau, limit, rng, w=0):
    assert tau < 5
    shift = len(str(w)) + int(os.environ.get("SHIFT", {shift}))
    return rng.integers(tau, size=4 + shift)[-4:]
"""


@pytest.fixture
def mine(command):
    Path("own.py").write_text(OWN.format(shift=0))
    return lambda *words: command(*MINE, *words, "-m")


def test_an_unset_key_has_a_column_or_a_heading_of_its_own(command):
    command(*SMALL, "N=2", "link=downlink", "bs_power_mw=null,1,100", "-m")
    expected = sorted(pipeline.summarize()["se"])
    for by in ("bs_power_mw", "tau"):
        table = pipeline.latex_table(by=by)
        shown = sorted(map(float, re.findall(r"([\d.]+) \$\\pm", table)))
        assert shown == pytest.approx(expected, abs=0.0051)
        assert "unset" in table


def test_points_with_a_number_of_users_are_named_by_it(command):
    command(*SMALL, "N=2")
    command(*SMALL, "K=5")
    table = contents.tables(summary_of())["mean-se"]
    assert [row[0] for row in table.rows if len(row) == 1] == ["N = 2", "K = 5"]
    assert set(table.numbers["K"].dropna()) == {5}


@pytest.mark.parametrize(
    ("baseline", "stored"),
    [
        ("custom.mine.w=null", "null"),
        ({"custom.mine.w": None}, "null"),
        ("custom.mine.w=1,2", "[1, 2]"),
        ({"custom.mine.w": [7]}, 7),
        ("mine w=7", 7),
        ("'mine,custom.mine.w=7'", 7),
    ],
)
def test_a_baseline_names_a_variant_in_any_usual_way(mine, baseline, stored):
    mine("custom.mine.w=[1,2],7,null")
    table = pipeline.summarize(baseline=baseline).set_index("config_id")
    assert set(table["custom.mine.w"][table["baseline_id"]]) == {stored}


def test_a_baseline_may_be_a_path_or_empty(command):
    for name, level in (("a", -100), ("b", -110)):
        np.save(f"{name}.npy", level + np.random.default_rng(0).normal(0, 9, (2, 2, 5)))
    command("run", "tau=2", "drops=1", SMALL[-1], "network=file", "network.path=a.npy,b.npy", "-m")
    table = pipeline.summarize(baseline={"network.path": Path("a.npy")})
    assert table["se_gain"].notna().sum() == 2
    assert command("summary", "--baseline=").out == command("summary").out


def test_a_verdict_names_its_point_where_the_others_failed(mine, capsys):
    with pytest.raises(AssertionError):
        mine("tau=2,5")
    assert set(pipeline.verdict("mine")["tau"]) == {2}
    assert "fix any failure" in capsys.readouterr().err
    assert (pipeline.summarize(drop=0, tau=5, design="mine")["missing"] == 1).all()


def test_a_drop_that_is_not_stored_is_refused(command):
    command(*SMALL, "N=2")
    with pytest.raises(ValueError, match="no results match"):
        pipeline.summarize(drop=7)


def test_rows_of_earlier_code_are_named_under_any_filter(command, mine):
    mine("tau=2,3")
    Path("own.py").write_text(OWN.format(shift=10))
    mine()
    said = " ".join(command("summary", "tau=3").out.split())
    assert "Rows of mine at tau=3 come from different code" in said
    said = command("summary", "tau=2").out
    assert "different" not in said
    shown = command("summary", "tau=2", re.search(r"revision=\S+", said)[0]).out
    assert (shown.count("\nmine "), shown.count("\nrandom ")) == (2, 1)
    assert "different code" in contents.tables(summary_of())["best-tau"].caption


def test_a_figure_keeps_the_best_variants_and_needs_no_transparency(mine, caplog):
    mine("custom.mine.w=" + ",".join("1" * size for size in range(1, 9)))
    best = pipeline.summarize(design="mine").nlargest(1, "se")["custom.mine.w"].item()
    labels = [text.get_text() for text in plots.against("tau").legends[0].texts]
    assert len(labels) == 7
    assert f"mine w={best:.0f}" in labels
    plots.against("custom.mine.w").savefig("w.eps")
    assert "transparency" not in caplog.text


def test_a_conflict_with_another_folder_leaves_this_folders_runs_together(mine, monkeypatch):
    monkeypatch.setitem(os.environ, "SHIFT", "1")
    mine("out=other")
    monkeypatch.setitem(os.environ, "SHIFT", "0")
    mine()
    mine("tau=3")
    own = pipeline.load(design="mine")
    shutil.copytree("other", "results", dirs_exist_ok=True)
    both = pipeline.load(design="mine")
    assert len(both) == 6
    assert list(both["nmse"][both["config_id"].isin(own["config_id"])]) == list(own["nmse"])
