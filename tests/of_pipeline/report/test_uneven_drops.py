"""Designs that were run on different drops are never compared in silence."""

from pathlib import Path

import pandas as pd
import pytest
from support import summary_of

import pipeline
from pipeline import plots
from pipeline.report import answers

RUN = ("run", "C=2", "N=3", "tau=2")
UNEVEN = "designs do not all have the same drops"


def answer(folder):
    return answers.best_designs(summary_of(folder, "random"))


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        (("drops=2",), "greedy was run on only 2 of these drops"),
        (("drops=4", "seed=1"), "greedy shares 0 of its 4 drops with orthogonal"),
        (("drops=2", "seed=0,1", "-m"), "greedy shares 2 of its 4 drops with orthogonal"),
    ],
)
def test_every_output_says_that_the_drops_differ(command, compute, capsys, monkeypatch, keys, note):
    compute(*RUN, "drops=4", "designs=[orthogonal]")
    compute(*RUN, "designs=[greedy]", *keys)
    assert note in command("summary").out
    assert UNEVEN in plots.se_cdf(pool_seeds=True).caption
    assert f"at tau=2, the {UNEVEN}" in capsys.readouterr().err
    pipeline.latex_table(pool_seeds=True)
    assert UNEVEN in capsys.readouterr().err
    monkeypatch.setattr("pipeline.report.figures", lambda *_: [])  # which are slow to draw
    assert command("report").err.count(UNEVEN) == 1
    assert UNEVEN in Path("results/report/index.html").read_text("utf-8")


def test_points_may_have_different_drops_if_their_designs_agree(compute, capsys):
    compute(*RUN, "drops=4", "designs=[orthogonal,greedy]")
    compute(*RUN, "drops=2", "designs=[orthogonal,greedy]", "tau=3")
    assert UNEVEN not in plots.against("tau").caption
    assert not capsys.readouterr().err


def test_a_verdict_counts_its_drops_and_names_a_rival_that_it_leaves_out(compute, capsys):
    compute(*RUN, "drops=4", "designs=[matching]")
    compute(*RUN, "drops=3", "designs=[random]")
    assert set(pipeline.verdict("matching", pool_seeds=True)["drops"]) == {3}
    assert not capsys.readouterr().err
    compute(*RUN, "drops=4", "designs=[greedy]", "seed=1")
    assert set(pipeline.verdict("matching", pool_seeds=True)["rival"]) == {"random"}
    assert "leaves out greedy" in capsys.readouterr().err
    assert "tie" not in answer("results").numbers.to_numpy()


def test_the_answer_is_that_of_a_run_on_the_shared_drops_alone(compute):
    compute(*RUN, "drops=3", "designs=[random,matching,reuse]", "out=shared")
    compute(*RUN, "drops=3", "designs=[reuse]")
    compute(*RUN, "drops=8", "designs=[random,matching]")
    uneven, even = (
        answer(folder).numbers.drop(columns="point") for folder in ("results", "shared")
    )
    assert "%" in even["lowest NMSE"][0]
    pd.testing.assert_frame_equal(uneven, even)


def test_a_caption_warns_of_the_points_that_its_figure_shows(compute):
    compute(*RUN, "drops=2", "designs=[orthogonal,greedy]", "tau=1,2,3,4,5", "-m")
    compute(*RUN, "drops=3", "designs=[greedy]", "tau=3")
    assert UNEVEN in plots.overview(tau=3).caption
    assert UNEVEN in plots.against("tau").caption
    assert UNEVEN not in plots.se_cdf().caption  # whose four panels leave τ=3 out


def test_the_summary_compares_the_drops_of_a_baselines_variants(command, compute):
    compute(*RUN, "drops=4", "designs=[orthogonal]")
    compute(*RUN, "drops=4", "designs=[orthogonal]", "orthogonal.assignment=same", "seed=1")
    assert "shares 0 of its 4 drops" in command("summary").out


def test_a_bare_table_of_one_design_gives_its_different_drops(compute, capsys):
    compute(*RUN, "drops=2", "designs=[greedy]", "receiver=mr")
    compute(*RUN, "drops=5", "designs=[greedy]", "receiver=zf")
    pipeline.latex_table(by="tau")
    assert "rest on 2 to 5 drops" in capsys.readouterr().err


def test_a_verdict_names_its_point_when_another_point_has_no_rival_left(compute):
    compute(*RUN, "drops=3", "designs=[matching]", "tau=2,3", "-m")
    compute(*RUN, "drops=3", "designs=[greedy]")
    compute(*RUN, "drops=3", "designs=[greedy]", "tau=3", "seed=1")
    assert set(pipeline.verdict("matching", pool_seeds=True)["tau"]) == {2}
