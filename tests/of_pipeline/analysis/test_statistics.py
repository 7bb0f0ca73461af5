"""The summary's scores and improvements against plain pandas, and the choice of the baseline."""

import re
import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import summary_of

import pipeline
from pipeline.analysis import comparison, intervals
from pipeline.analysis.results import Results
from pipeline.driver import scheduler
from pipeline.store.writer import Writer

TINY = ("C=2", "N=3", "tau=2", "drops=30", "designs=[orthogonal,random]", "-m")
VARIANTS = ("designs=[joint,random]", "joint.objective=nmse,weakest", "joint.max_iterations=3")
IMPROVEMENTS = ["nmse_gain", "se_gain", "se_weakest_gain", "se_p5_gain"]


@pytest.fixture(scope="module")
def two_lengths(tmp_path_factory):
    """A results folder for the tests that only read one."""
    folder = tmp_path_factory.mktemp("two_lengths")
    pipeline.run(*TINY, "tau=2,3", "drops=2", "ray.enabled=false", out=folder)
    return folder


def users_se(**filters):
    return pipeline.load("results", "users", **filters).set_index("drop")["se"]


def p5(se):
    return np.quantile(se, 0.05, method="inverted_cdf")


def only_row(**arguments):
    (row,) = pipeline.summarize(**arguments).to_dict("records")
    return row


def assert_improvements(row, ours, theirs):
    weakest = [se.groupby("drop").min().mean() for se in (ours, theirs)]
    assert row["se_gain"] == pytest.approx(ours.mean() / theirs.mean() - 1)
    assert row["se_p5_gain"] == pytest.approx(p5(ours) - p5(theirs))
    assert row["se_weakest_gain"] == pytest.approx(weakest[0] - weakest[1])


def test_the_sum_se_of_drops_that_differ_in_their_users(compute):
    rng = np.random.default_rng(0)
    links = [
        (drop, bs, user, rng.uniform(-130, -90))
        for drop in range(12)
        for user in range(3 + drop % 4)
        for bs in range(2)
    ]
    pd.DataFrame(links, columns=["drop", "bs", "user", "gain_db"]).to_csv("gains.csv", index=False)
    compute("run", "network=file", "network.path=gains.csv", "tau=2", "designs=[random]")
    row, se = only_row(), users_se()
    sums = se.groupby("drop").sum()
    assert se.groupby("drop").size().nunique() == 4
    assert row["sum_se"] == pytest.approx(sums.mean())
    assert row["sum_se_ci"] == pytest.approx(stats.t.ppf(0.975, 11) * sums.sem())
    assert row["se_p5"] == p5(se)


@pytest.mark.parametrize("drops", [80, 1500])
def test_the_percentiles_interval_is_that_of_a_plain_bootstrap_over_drops(drops):
    rng = np.random.default_rng(0)
    se = np.exp(rng.normal(size=(drops, 1)) + 0.3 * rng.normal(size=(drops, 20)))
    piece = se.ravel(), np.arange(drops), np.full(drops, 20)
    value, errors = intervals.percentile([piece], drops, 0.05)
    plain = [p5(se[rng.integers(drops, size=drops)]) - p5(se) for _ in range(600)]
    assert value == p5(se)
    assert intervals.resampled(errors) == pytest.approx(np.quantile(np.abs(plain), 0.95), 0.2)


def test_a_lone_outlier_leaves_the_weakest_users_interval_in_proportion():
    assert 1 / 50 < intervals.long_tailed(np.append(np.zeros(49), 1.0)) < 0.2
    assert intervals.long_tailed(np.zeros(50)) == 0


def test_the_summary_does_not_depend_on_the_parts(compute, monkeypatch):
    compute("run", *TINY, "out=whole")
    monkeypatch.setattr(scheduler, "BATCH_BYTES", 1)
    monkeypatch.setattr(Writer, "due_merges", lambda *_, **__: [])
    compute("run", *TINY)
    assert len(list(Results("results").folder.parts())) >= 30
    pd.testing.assert_frame_equal(
        pipeline.summarize(), pipeline.summarize("whole"), check_exact=True
    )


def test_paired_improvements_use_the_drops_that_both_have(compute):
    compute("run", *TINY)
    compute("run", *TINY, "designs=[random]", "drops=70")
    row = only_row(design="random")
    assert row["paired"]
    assert row["se_p5"] == p5(users_se(design="random"))
    assert_improvements(
        row, users_se(design="random", drop=range(30)), users_se(design="orthogonal")
    )
    assert pipeline.summarize(design="orthogonal")[IMPROVEMENTS].isna().all(axis=None)


def test_a_setting_as_the_baseline_compares_each_design_with_itself(command, compute):
    compute("run", *TINY, "tau=2,3", "M=50,100")
    row = only_row(baseline={"tau": 3}, tau=2, M=50, design="random")
    ours = users_se(design="random", tau=2, M=50)
    assert row["paired"]
    assert_improvements(row, ours, users_se(design="random", tau=3, M=50))
    several = {"tau": 3, "M": 100, "design": "orthogonal"}
    assert_improvements(
        only_row(baseline=several, tau=2, M=50, design="random"), ours, users_se(**several)
    )

    printed = command("summary", "--baseline", "tau=3").out
    assert printed.count("(30 drops)") == 4
    assert "over the same design at tau=3 on the same drops" in " ".join(printed.split())
    assert max(map(len, printed.splitlines())) <= 80
    repeated = command("summary", "--baseline", "tau=3", "--baseline", "M=100", "--baseline=random")
    assert repeated.out == command("summary", "--baseline", "tau=3,M=100,design=random").out
    name = "orthogonal tau=3 M=100"
    assert f"over {name}" in " ".join(command("summary", "--baseline", name).out.split())
    assert pipeline.summarize(baseline=name).equals(pipeline.summarize(baseline=several))


def test_other_networks_are_unpaired_and_use_all_their_drops(command, compute):
    compute("run", *TINY, "N=2,3")
    compute("run", *TINY, "N=2", "drops=45")
    row = only_row(baseline={"N": 2}, N=3, design="random")
    assert row["paired"] is False
    assert_improvements(row, users_se(design="random", N=3), users_se(design="random", N=2))
    printed = " ".join(command("summary", "--baseline", "N=2").out.split())
    assert "N=3 (30 drops, unpaired)" in printed
    assert "on the same drops" not in printed


def test_another_seed_gives_the_interval_of_independent_samples(compute, refusal):
    compute("run", *TINY, "seed=0,1")
    row = only_row(baseline={"seed": 0}, seed=1, design="random")
    ours, theirs = (users_se(design="random", seed=seed).groupby("drop").mean() for seed in (1, 0))
    relative = np.hypot(ours.sem() / ours.mean(), theirs.sem() / theirs.mean())
    expected = stats.t.ppf(0.975, 29) * relative * ours.mean() / theirs.mean()
    assert row["paired"] is False
    assert row["se_gain_ci"] == pytest.approx(expected)
    assert "--by-seed" in refusal("summary", "--baseline", "seed=0")


def test_keys_that_one_side_does_not_read_do_not_keep_rows_apart(command, compute):
    compute("run", *TINY, "M=8", "drops=3", "fading=uncorrelated,scattering", "spread_deg=5,20")
    summary = pipeline.summarize(baseline={"fading": "uncorrelated"}, fading="scattering")
    assert summary["paired"].tolist() == [True] * 4
    assert len(pipeline.summarize(baseline={"fading": "scattering"}, fading="uncorrelated")) == 4
    printed = command("summary", "--baseline", "fading=scattering").out
    assert printed.count("over spread_deg=5") == printed.count("over spread_deg=20") == 1


def test_rows_of_another_size_are_no_baseline_for_a_pilot_length(command, compute):
    compute("run", *TINY)
    compute("run", *TINY, "tau=3", "N=null", "K=6")
    assert pipeline.summarize(baseline={"tau": 3}, tau=2)["baseline_id"].isna().all()
    assert "no baseline" in command("summary", "--baseline", "tau=3").out


def test_a_designs_own_key_as_the_baseline(command):
    def scaled(network, tau, power_limit, rng, share=1.0):
        pilots = np.zeros((2, tau, 3), complex)
        pilots[:, 0] = np.sqrt(share * power_limit)
        return pilots

    designs = {"mine": partial(scaled, share=1.0), "random": "random"}
    summary = pipeline.run(
        *TINY,
        "custom.mine._check_=false",  # a trial would start a process
        designs=designs,
        baseline={"custom.mine.share": 0.5},
        **{"custom.mine.share": [0.5, 1.0]},
    )
    half = summary.set_index("custom.mine.share").loc[0.5]
    assert summary["baseline_id"].tolist() == [half["config_id"]] * 3
    assert summary["se_gain"].notna().sum() == 2


@pytest.mark.parametrize(
    ("baseline", "said"),
    [
        ("tua=2", "did you mean tau"),
        ("tau=7", "tau=7 is not among the stored values"),
        ("tau=2 tau=3", "both tau=2 and tau=3"),
        ("random joint.objective=se", "both design=random and design=joint"),
        ("tau=", "write a design, or key=value"),
        ("tau=2,3", "not among the stored values"),
    ],
)
def test_a_baseline_that_cannot_be_found_is_refused(refusal, two_lengths, baseline, said):
    shutil.copytree(two_lengths, "results")
    assert said in refusal("summary", "--baseline", baseline)


def test_a_run_checks_its_baseline_before_any_work(command, refusal):
    assert "greedy is not among the requested designs" in refusal("run", *TINY, "--baseline=greedy")
    with pytest.raises(ValueError, match="tau=9 is not among the requested"):
        pipeline.run(*TINY, baseline={"tau": 9})
    assert "over random" in command("run", *TINY, "--baseline", "random").out
    summary = pipeline.run(*TINY, baseline="random").set_index("design")
    assert summary["se_gain"].notna().to_dict() == {"orthogonal": True, "random": False}


def test_several_baselines_stand_in_the_order_of_their_settings(compute):
    small = (*TINY, "M=8", "drops=3", "N=2,3", "designs=[random]")
    compute("run", *small)
    compute("run", *small, "fading=scattering", "spread_deg=20,5,10")
    spread = Results("results").configs["spread_deg"]
    summary = pipeline.summarize(baseline={"fading": "scattering"}, fading="uncorrelated")
    assert spread[summary["baseline_id"]].tolist() == [5, 10, 20] * 2


def test_each_variant_of_the_baseline_is_named_in_its_blocks_heading(command, compute):
    def headings(*arguments):
        return re.findall(r"(?m)^tau=.*", command("summary", "--baseline", *arguments).out)

    compute("run", *TINY, *VARIANTS, "drops=2")
    both = ["tau=2 (2 drops, over joint nmse)", "tau=2 (2 drops, over joint weakest)"]
    for shown in ("design=joint,random", "design=random", "design=joint"):
        assert headings("joint", shown) == both
    assert headings("random") == ["tau=2 (2 drops, over random)"]
    assert headings("joint.objective=weakest") == both[1:]
    se = pipeline.load().groupby(["design", "joint.objective"], dropna=False)["se"].mean()
    block = command("summary", "--baseline", "joint").out.partition(both[1])[2]
    improvement = 100 * (se["random"].item() / se["joint", "weakest"] - 1)
    assert f"{improvement:+.1f}±" in re.search(r"(?m)^random.*", block)[0]
    blocks = comparison.blocks(summary_of(baseline="joint"), {"joint": "Ours"})
    assert [block.title.split(", ")[1] for block in blocks] == [
        "over Ours NMSE)",
        "over Ours weakest)",
    ]


def test_a_verdict_takes_a_variant_by_any_name_that_a_table_gives_it(command, compute):
    first = command("run", *TINY, *VARIANTS, "drops=3").out
    assert "\njoint weakest" in first
    whole = pipeline.verdict("joint", y="se").set_index("design", drop=False)
    (row,) = pipeline.verdict("joint weakest", y="se").to_dict("records")
    assert row == whole.loc["joint weakest"].to_dict()
    weakest = users_se(**{"joint.objective": "weakest"})
    assert row["lead"] == pytest.approx(weakest.mean() - users_se(design="random").mean())

    compute("run", *TINY, *VARIANTS, "drops=3", "joint.constraint=per_user")
    for name, judged in {
        "joint nmse per_user": {"joint nmse per_user"},
        "joint NMSE per-user": {"joint nmse per_user"},  # as in the report
        "joint weakest": {"joint weakest spectral", "joint weakest per_user"},
    }.items():
        assert set(pipeline.verdict(name)["design"]) == judged
    for name in ("joint weakst", "joint se", "random weakest"):
        with pytest.raises(ValueError, match="not among the stored designs"):
            pipeline.verdict(name)


@pytest.mark.parametrize("design", ["tau=3", "random tau=3", {"tau": 3}, "", None, len])
def test_a_verdict_is_on_a_design_and_not_on_settings(two_lengths, design):
    with pytest.raises(ValueError, match="not among the stored designs"):
        pipeline.verdict(design, two_lengths)


def test_a_list_among_a_designs_own_settings_as_the_baseline(command):
    def listed(network, tau, power_limit, rng, order):
        return order * 3

    sweep = {"designs": [listed], "custom.listed.order": [[0, 0], [0, 1]]}
    sweep["custom.listed._check_"] = False  # a trial would start a process
    summary = pipeline.run(*TINY, baseline={"custom.listed.order": [0, 0]}, **sweep)
    assert summary["se_gain"].isna().tolist() == [True, False]
    assert summary.equals(pipeline.summarize(baseline="custom.listed.order=[0,0]"))
