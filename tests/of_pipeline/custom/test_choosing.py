"""Designs that take a `Problem`, in a study: their rows, versions, tables and figures."""

import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import summary_of

import pilotcore
import pipeline
from pilotcore import Design
from pipeline import plots
from pipeline.report import contents

STUDY = {"network": "cellfree", "C": 5, "K": 6, "M": 2, "tau": 3, "serving": 2, "drops": 3}


def anything(problem):
    rng, tau = problem.rng, int(problem.rng.integers(2, 4))
    clusters = rng.random((5, 6)) < 0.6
    powers = rng.uniform(1, 20, 6)
    if (problem.settings["link"], problem.settings["operation"]) == ("downlink", "distributed"):
        powers = rng.uniform(1, 20, (5, 6)) * clusters
    indices = rng.integers(tau, size=6)
    return Design(indices, clusters=clusters, power_control=powers, tau=tau, trace=[1, 2, 4][:tau])


def textbook(problem):
    return problem.design("greedy", clusters="per_pilot", power_control="fractional")


@pytest.fixture
def run(command):
    return lambda *designs, **keys: pipeline.run(designs=list(designs), **STUDY | keys)


@pytest.mark.parametrize("receiver", ["mr", "mmse"])
def test_stored_choices_give_the_stored_se_again(run, receiver):
    keys = {"link": ["uplink", "downlink"], "operation": ["distributed", "centralised"]}
    run(anything, textbook, receiver=receiver, realizations=20, **keys)
    drops, users = pipeline.load(), pipeline.load(table="users")
    assert set(drops["tau_used"]) == {2, 3}
    for row in drops.itertuples():
        at = {"config_id": row.config_id, "drop": row.drop}
        network, link = pipeline.load_network(**at), pipeline.load_link(**at)
        score = pilotcore.uplink_se if row.link == "uplink" else pilotcore.downlink_se
        stored = users.query("config_id == @row.config_id and drop == @row.drop")
        se = score(network, pipeline.load_pilots(**at), **link)
        assert se[network.present] == pytest.approx(stored["se"].to_numpy(), rel=1e-9)
        if row.design == "anything":
            assert list(link["clusters"].sum(axis=0)) == list(stored["serving_bss"])


def test_a_baseline_with_its_own_rules_scores_as_a_run_with_those_keys(run):
    ours = run(textbook, receiver="mmse")
    keys = {"clusters": "per_pilot", "serving": 1, "power_control": "fractional"}
    theirs = run("greedy", receiver="mmse", **keys)
    assert (ours["se"].item(), ours["nmse"].item()) == (theirs["se"].item(), theirs["nmse"].item())


@pytest.mark.parametrize(
    ("point", "choices"),
    [
        ({"serving": 1, "link": "downlink", "power_control": "max_min_per_ap"}, {"serving": 3}),
        ({"serving": 1, "capacity_bound": "textbook"}, {"serving": 3}),
        ({"serving": 2, "capacity_bound": "textbook", "realizations": 200}, {"serving": 1}),
        ({"serving": 1, "weights": "equal"}, {"clusters": "all"}),
        ({"power_exponent": 1.0}, {"power_control": "fractional"}),
        (
            {"serving": 1, "link": "downlink", "operation": "centralised"}
            | {"power_control": "fractional"},
            {"serving": 3},
        ),
    ],
    ids=str,
)
def test_choices_meet_the_keys_as_they_were_typed(run, point, choices, capsys):
    def chooser(problem):
        design = problem.design("greedy", **choices)
        return Design(design.pilots, trace=[problem.se(design).mean()], **choices)

    ours, at = run(chooser, **point), {"design": "chooser", "drop": 1}
    assert "no effect" not in capsys.readouterr().err
    assert ours["se"].item() == run("greedy", out="theirs", **point | choices)["se"].item()
    score = pilotcore.downlink_se if "link" in point else pilotcore.uplink_se
    se = score(pipeline.load_network(**at), pipeline.load_pilots(**at), **pipeline.load_link(**at))
    assert np.nanmean(se) == pytest.approx(pipeline.load(**at)["se"].item())
    seen = pipeline.load(table="iterations")["objective"].mean()
    assert seen == pytest.approx(ours["se"].item(), rel=0.1 if "capacity_bound" in point else 1e-9)


def test_a_key_that_only_the_choices_read_gives_rows_that_stand_side_by_side(run, capsys):
    both = run(textbook, "greedy", serving=1, weights=["optimal", "equal"])
    first, second = both.query("design == 'textbook'").sort_values("revision").itertuples()
    assert first.se > second.se
    assert second.revision.endswith(":equal")
    assert run(textbook, serving=1, weights="equal")["config_id"].item() == second.config_id
    assert len(pipeline.verdict("textbook", y="se")) == len(summary_of().rows) - 1 == 2
    said = capsys.readouterr().err
    assert "weights=equal" in said
    assert not any(word in said for word in ("warning", "Older"))


def test_a_design_sees_each_processing_and_never_the_stored_draws(run):
    def seeing(problem):
        pilots = np.arange(6) % 3
        assert (problem.se(pilots) == problem.se(pilots)).all()
        with pytest.raises(TypeError):
            problem.settings["M"] = 1
        return Design(pilots, trace=[problem.se(pilots).mean()])

    run(seeing, receiver=["mr", "mmse"], realizations=200)
    seen, stored = pipeline.load(table="iterations"), pipeline.load()
    is_exact, ratios = stored["receiver"] == "mr", seen["objective"] / stored["se"]
    assert list(ratios[is_exact]) == pytest.approx([1] * 3)
    assert abs(ratios[~is_exact] - 1).between(1e-6, 0.2).all()


@pytest.mark.parametrize(
    ("keys", "choice", "said"),
    [
        ((), "power_control=[999] * 6", "data_power_mw=200"),
        (("receiver=zf",), "clusters=problem.network.link_gain > 0", "zf cannot be combined"),
        (
            ("serving=2", "link=downlink", "operation=centralised"),
            "power_control=[999] * 6",
            "bs_power_mw",
        ),
    ],
)
def test_a_wrong_choice_gets_one_message_and_stores_nothing(command, keys, choice, said):
    source = f"import pilotcore\ndef f(problem):\n    return pilotcore.Design([0] * 6, {choice})"
    Path("own.py").write_text(source)
    words = ("run", "C=2", "N=3", "tau=3", "drops=5", "designs=[random,mine]", *keys)
    finished = command(*words, "custom.mine._target_=own.f", status=1)
    assert sum(said in line for line in finished.err.splitlines()) == 1
    assert set(pipeline.load()["design"]) == {"random"}


def test_such_a_design_is_resumed_and_a_change_of_its_powers_alone_is_noticed(
    run, monkeypatch, capsys
):
    def hidden(problem):
        return Design(np.arange(6) % 3, power_control=np.full(6, float(os.environ["LEVEL"])))

    monkeypatch.setenv("LEVEL", "10")
    first = run(hidden)
    assert run(hidden, drops=4)["config_id"].item() == first["config_id"].item()
    assert " 1 to compute" in capsys.readouterr().err
    monkeypatch.setenv("LEVEL", "100")
    assert run(hidden)["revision"].item() != first["revision"].item()
    assert len(pipeline.load()) == 7
    run(hidden, out="other")
    shutil.copytree("other", "results", dirs_exist_ok=True)
    assert len(pipeline.load()) == 10


def test_designs_that_choose_different_things_stand_at_one_point(run, command):
    run("greedy", anything, textbook, drops=8)
    table, figure = contents.tables(summary_of())["mean-se"], plots.se_cdf()
    assert [row[0] for row in table.rows] == ["greedy", "anything", "textbook"]
    assert len(figure.legends[0].texts) == 3
    for caption in (table.caption, figure.caption, " ".join(command("summary").out.split())):
        assert "anything chose its own" in caption
        assert "textbook chose " in caption
        assert "favours small clusters" in caption
    assert set(pipeline.verdict("anything")["rival"]) <= {"greedy", "textbook"}
    lengths = pipeline.load(design="anything")["tau_used"]
    assert pipeline.summarize(metrics=["tau_used"], design="anything")[
        "tau_used"
    ].item() == pytest.approx(lengths.mean())
    (line,) = plots.convergence(y="objective").axes[0].lines
    assert list(line.get_ydata()) == pytest.approx([1, 2, (2 * (lengths - 1)).mean()])
    numbers = [int(text.get_text()) for text in plots.drop_map().axes[0].texts]
    assert numbers == list(pipeline.load(table="users", design="anything", drop=0)["pilot"])
    command("export", "results", "all.npz", "design=anything")
    arrays, link = np.load("all.npz"), pipeline.load_link(design="anything", drop=1)
    assert list(arrays["tau_used"]) == list(lengths)
    assert (arrays["serves"][1][:, arrays["present"][1]] == link["clusters"]).all()


def test_a_function_of_four_arguments_may_name_anything_problem(run):
    def option(network, tau, power_limit, rng, problem=0):
        return (np.arange(6) + problem) % tau

    def first(problem, tau, power_limit, rng=None):
        return problem.cell_of % tau

    run(partial(option, problem=1), first, receiver=["mr", "mmse"], realizations=5)
    assert (pipeline.load().groupby(["design", "drop"])["seconds"].nunique() == 1).all()


def test_pilots_that_are_scored_again_end_at_their_own_nmse(run):
    def traced(network, tau, power_limit, rng):
        return Design(np.arange(6) % tau, trace=[1, 2])

    run(traced)
    run(traced, serving=1)
    last = pipeline.load(table="iterations", iteration=1)
    assert list(last["nmse"]) == list(pipeline.load()["nmse"])


def test_training_problems_have_the_studys_processing_and_other_drops(run):
    problems = pipeline.training_problems(2, **STUDY | {"receiver": ["mr", "mmse"]})
    assert [it.settings["receiver"] for it in problems] == ["mr", "mr", "mmse", "mmse"]
    networks = pipeline.training_networks(2, **STUDY)
    assert (problems[3].network.link_gain == networks[1].link_gain).all()
    run("greedy")
    assert (problems[0].network.link_gain != pipeline.load_network(drop=0).link_gain).all()


def test_a_training_problems_choices_meet_the_keys_as_they_were_typed():
    keys, pilots = STUDY | {"weights": "equal"}, np.arange(6) % 3
    alone, several = (pipeline.training_problems(1, **keys | {"serving": it})[0] for it in (1, 2))
    assert list(alone.se(pilots, serving=2)) == list(several.se(pilots))
