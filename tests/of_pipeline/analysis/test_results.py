"""The stored tables, and reading them back."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import stats
from support import DATA, SMALL, TABLES, assert_same_results, table

import pilotcore
import pipeline
from pipeline.driver import scheduler
from pipeline.store import parts

KEYS = ["tau", "N", "C", "M", "seed", "design", "drop", "config_id"]


def test_the_default_sweep_agrees_with_an_independent_prototype(command):
    """A plain NumPy implementation gave these from 4,000 drops, and the ratios from 250."""
    printed = command("run", "tau=6,10,16", "-m").out
    summary = pipeline.summarize().set_index(["design", "tau"])
    for design, column, expected in [
        ("orthogonal", "nmse", [0.537, 0.267, 0.197]),
        ("orthogonal", "se", [1.95, 2.98, 3.03]),
        ("successive", "nmse_gain", 1 - np.array([0.892, 0.862, 0.648])),
        ("successive", "se_gain", np.array([1.293, 1.025, 1.065]) - 1),
    ]:
        rows = summary.loc[design]
        assert (abs(rows[column] - expected) < 2 * rows[f"{column}_ci"]).all(), column
    assert max(map(len, printed.splitlines())) <= 80
    assert not table("results", "drops")["fallbacks"].any()
    users = pipeline.load("results", "users", design="successive")
    assert users.groupby("tau")["pilot_power_mw"].mean().tolist() == pytest.approx([120, 200, 200])


def test_text_has_the_type_that_pandas_gives_it(compute):
    compute("run", *SMALL)
    for frame in (pipeline.load(), pipeline.load(table="users"), pipeline.summarize()):
        assert {*frame.dtypes[["config_id", "design", "receiver"]]} == {pd.Series(["a"]).dtype}


def test_tables_have_plain_columns_and_agree_with_each_other(compute):
    compute("run", *SMALL, "tau=2,4", "-m")
    frames = {name: table("results", name) for name in TABLES}
    for frame in frames.values():
        assert list(frame)[:8] == KEYS
        assert (frame[["tau", "N", "C", "M", "seed", "drop"]].dtypes == "int64").all()
        assert frame[KEYS].notna().all(axis=None)
    drops = frames["drops"].set_index(["config_id", "drop"])
    assert drops.index.is_unique
    assert (drops["successive.solver"].isna() == (drops["design"] == "orthogonal")).all()
    means = frames["users"].groupby(["config_id", "drop"])[["nmse", "se"]].mean()
    assert np.allclose(means, drops[["nmse", "se"]])
    last = frames["iterations"].groupby(["config_id", "drop"]).last()
    assert np.allclose(last[["iteration", "nmse"]], drops[["iterations", "nmse"]])
    on_each_drop = frames["users"].groupby(["drop", "cell", "user"])["gain_db"]
    assert (on_each_drop.nunique() == 1).all(), "designs and values of τ must share their drops"
    assert on_each_drop.first().is_unique


def test_stored_pilots_give_the_stored_scores(compute):
    compute("run", *SMALL, "tau=2,4", "M=64", "-m")
    where = {"tau": 4, "design": "successive", "drop": 3}
    pilots, users = pipeline.load_pilots(**where), pipeline.load("results", "users", **where)
    network = pipeline.load_network(tau=4, drop=3)
    assert np.array_equal(pilotcore.nmse(network, pilots).ravel(), users["nmse"])
    assert np.array_equal(pilotcore.uplink_se(network, pilots, 64).ravel(), users["se"])
    assert set(users["pilot_power_mw_setting"]) == {200}
    with pytest.raises(ValueError, match="add a filter on design, tau"):
        pipeline.load_pilots(drop=3)
    with pytest.raises(ValueError, match="no pilots"):
        pipeline.load_pilots(drop=9)
    with pytest.raises(ValueError, match="did you mean tau"):
        pipeline.load(tua=3)
    with pytest.raises(ValueError, match="did you mean users"):
        pipeline.load("results", "user")


def test_a_start_depends_on_no_limit_solver_or_other_design(compute):
    compute("run", *SMALL, "drops=1", "successive.max_iterations=1,2", "-m")
    compute("run", *SMALL, "drops=1", "designs=[random,successive]", "successive.solver=scs")
    starts = pipeline.load("results", "iterations", design="successive", iteration=0)["nmse"]
    assert starts.tolist() == pytest.approx([starts[0]] * 3, rel=1e-12)


def test_batch_size_and_sweep_order_change_no_bit(compute, monkeypatch):
    names = ["orthogonal", "successive", "joint", "fp", "matching", "smart", "random"]
    compute("run", *SMALL, "drops=12", "tau=2,4", f"designs=[{','.join(names)}]", "-m")
    monkeypatch.setattr(scheduler, "BATCH_SECONDS", 0)
    backwards = f"designs=[{','.join(reversed(names))}]"
    compute("run", *SMALL, "drops=12", "tau=4,2", backwards, "out=other", "-m")
    assert_same_results("results", "other")


def test_files_carry_their_format_and_provenance(compute):
    compute("run", *SMALL)
    for path in Path("results").glob("*/part-*"):
        metadata = json.loads(pq.read_metadata(path).metadata[b"pilotcore"])
        assert metadata["format_version"] == 2
        assert metadata["versions"]["numpy"] == np.__version__
        assert {config["N"] for config in metadata["settings"].values()} == {3}
        assert "git_commit" in metadata


def test_the_summary_against_scipy(command, compute, monkeypatch):
    monkeypatch.setattr(parts, "_ROW_GROUP_BYTES", 3000)
    compute("run", *SMALL, "tau=3", "drops=150", "designs=[orthogonal]")
    compute("run", *SMALL, "tau=3", "drops=120", "designs=[successive]")
    ours, theirs = (pipeline.load(design=name) for name in ("successive", "orthogonal"))
    (row,) = pipeline.summarize(design="successive").to_dict("records")
    for name, sign in (("nmse", -1), ("se", 1)):
        interval = stats.ttest_1samp(ours[name], 0).confidence_interval()
        assert (row[name] - row[f"{name}_ci"], row[name] + row[f"{name}_ci"]) == pytest.approx(
            interval
        )
        pair = (ours[name], theirs[name][:120])
        assert row[f"{name}_gain"] == pytest.approx(sign * (pair[0].mean() / pair[1].mean() - 1))
        low, high = stats.bootstrap(
            pair, lambda a, b, axis: a.mean(axis) / b.mean(axis), paired=True, rng=0
        ).confidence_interval
        assert row[f"{name}_gain_ci"] == pytest.approx((high - low) / 2, rel=0.1)
    se = pipeline.load("results", "users", design="successive")["se"]
    assert row["se_p5"] == np.quantile(se, 0.05, method="inverted_cdf")
    assert row["unserved"] == (se < 0.01).mean()
    weakest = pipeline.load("results", "users", design="successive").groupby("drop")["se"].min()
    assert row["se_weakest"] == pytest.approx(weakest.mean())
    assert "successive was run on only 120 of these drops" in command("summary").out


def test_the_summary_never_pools_settings(command):
    sweeps = ("seed=0,1", "noise_dbm=-96,-90", "successive.start=real,complex")
    printed = command("run", *SMALL, *sweeps, "orthogonal.symmetric=true,false", "-m").out
    summary = pipeline.summarize()
    assert (summary["drops"] == 4).all()
    assert summary["config_id"].nunique() == 16
    baselines = (
        summary.drop_duplicates("config_id").set_index("config_id").loc[summary["baseline_id"]]
    )
    assert np.array_equal(baselines[["seed", "noise_dbm"]], summary[["seed", "noise_dbm"]])
    for symmetric in ("true", "false"):
        heading = f"noise_dbm=-90 (8 drops, 2 seeds, over orthogonal symmetric={symmetric})"
        assert printed.count(heading) == 1
    assert printed.count("successive real") == printed.count("successive complex") == 4
    assert max(map(len, printed.splitlines())) <= 80


def test_the_summary_reads_only_the_columns_that_it_needs(command, compute, monkeypatch):
    compute("run", *SMALL)
    read, columns_read = pq.ParquetFile.read_row_group, set()

    def spy(self, group, columns, **keywords):
        columns_read.update(columns)
        return read(self, group, columns, **keywords)

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", spy)
    command("summary")
    assert columns_read == {
        "config_id",
        "drop",
        "nmse",
        "se",
        "nmse_bound",
        "se_bound",
        "constraint",
    }


def test_format_version_1_opens_whole_and_can_be_extended(command, compute):
    shutil.copytree(DATA / "format_1", "results")
    for name, rows in {"drops": 8, "users": 48, "iterations": 28, "pilots": 8}.items():
        stored, loaded = table(DATA / "format_1", name), pipeline.load("results", name)
        assert len(loaded) == rows
        assert set(stored) <= set(loaded)
    summary = pipeline.summarize()
    expected = pd.read_parquet(DATA / "format_1" / "drops").groupby(["tau", "design"])["se"].mean()
    assert summary["se"].tolist() == pytest.approx(expected.tolist())
    pilots = pipeline.load_pilots(tau=4, design="successive", drop=1)
    assert np.allclose(pilots[0].conj().T @ pilots[0], 800 * np.eye(3))
    # Unless a design's revision is raised, this also shows that `config_id` is what it was.
    assert set(pipeline.load()["receiver"]) == {"mr"}
    assert set(pipeline.load("results", "users")["data_power_mw"]) == {200}
    assert "8 reused, 4 to compute" in command("run", *SMALL, "tau=2,4", "drops=3", "-m").err
    assert set(table("results", "drops")["fading"]) == {"uncorrelated"}
    compute("run", *SMALL, "tau=2,4", "drops=3", "-m", "out=anew")
    assert np.allclose(table("results", "users")["se"], table("anew", "users")["se"], atol=1e-6)


def test_a_later_format_is_refused_untouched(compute, refusal, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(parts, "FORMAT_VERSION", 3)
        compute("run", *SMALL)
    assert "upgrade pilotcore" in refusal("run", *SMALL)
    assert "upgrade pilotcore" in refusal("summary")


def test_seeds_are_pooled_only_when_asked(command):
    printed = command("run", *SMALL, "seed=0,1,2", "-m").out
    assert "(12 drops, 3 seeds)" in printed
    assert command("summary", "--by-seed").out.count("(4 drops)") == 3
    assert "(8 drops, 2 seeds)" in command("summary", "results", "seed=1,2").out
    assert len(pipeline.summarize()) == 6
    (row,) = pipeline.summarize(pool_seeds=True, design="successive").to_dict("records")
    ours, theirs = (pipeline.load(design=name)["se"] for name in ("successive", "orthogonal"))
    assert row["se_ci"] == pytest.approx(
        ours.mean() - stats.ttest_1samp(ours, 0).confidence_interval()[0]
    )
    assert row["se_gain"] == pytest.approx(ours.mean() / theirs.mean() - 1)


def test_a_files_drops_count_once_under_several_seeds(compute):
    np.save("gains.npy", np.random.default_rng(0).uniform(-130, -100, (5, 2, 2, 3)))
    compute("run", "network=file", "network.path=gains.npy", "designs=[random]", "seed=0,1,2", "-m")
    (row,) = pipeline.summarize(pool_seeds=True).to_dict("records")
    means = pipeline.load().groupby("drop")["se"].mean()
    assert row["drops"] == 5
    assert row["se_ci"] == pytest.approx(stats.sem(means) * stats.t.ppf(0.975, 4))


def test_another_baseline_and_a_designs_own_filter(command, compute, refusal):
    compute("run", *SMALL, "designs=[matching,successive,joint]", "joint.objective=nmse,se", "-m")
    chosen = {"design": ["successive", "joint"], "joint.objective": "se"}
    summary = pipeline.summarize(baseline="matching", **chosen)
    assert summary["design"].tolist() == ["successive", "joint"]
    baseline = pipeline.load(design="matching")["se"].mean()
    assert summary["se_gain"].tolist() == pytest.approx((summary["se"] / baseline - 1).tolist())
    assert set(pipeline.load(**chosen)["design"]) == {"joint"}
    printed = command("summary", "joint.objective=se", "--baseline", "matching").out
    assert "over matching" in printed
    assert printed.count("\njoint") == printed.count("\nsuccessive") == 1
    assert "did you mean matching?" in refusal("summary", "--baseline", "macthing")
    assert "no results match" in refusal("summary", "tau=9")
    assert "did you mean tau?" in refusal("summary", "tua=2")


@pytest.mark.parametrize(
    "processing",
    [
        "model=cellfree C=6 K=5 N=null serving=3",
        "model=cellfree model=max_min C=6 K=5 N=null serving=3 seed=4",
        "model=downlink M=8 coherence=50",
        "model=scattering M=4 capacity_bound=instantaneous",
    ],
)
def test_a_rows_processing_gives_its_stored_se(compute, processing):
    compute("run", *SMALL, *processing.split(), "realizations=3", "designs=[random,greedy]")
    se_of = pilotcore.downlink_se if "downlink" in processing else pilotcore.uplink_se
    network, pilots = pipeline.load_network(drop=2), pipeline.load_pilots(drop=2, design="random")
    se = se_of(network, pilots, **pipeline.load_link(drop=2))
    stored = pipeline.load("results", "users", drop=2, design="random")["se"]
    assert np.allclose(se[network.present], stored, rtol=1e-10)


def test_several_receivers_or_draws_are_not_guessed_between(compute):
    compute("run", *SMALL, "receiver=mr,mmse", "realizations=2", "designs=[random]", "-m")
    assert pipeline.load_link(receiver="mr")["antennas"] == 500
    with pytest.raises(ValueError, match="filter on receiver"):
        pipeline.load_link(drop=0)
    with pytest.raises(ValueError, match="filter on drop"):
        pipeline.load_link(receiver="mmse")
