"""Every kind of interval holds the long-run value about 95% of the time, on real scores.

A large pool of drops stands for the long run. A repetition draws its drops from the pool with
replacement, so the pool's own value is exactly the one that its interval should hold.
"""

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline.analysis import improvements
from pipeline.analysis.percentiles import Percentile
from pipeline.analysis.resampling import half_width
from pipeline.driver.precision import next_count, precision_of

POOL, REPETITIONS, DROPS = 1000, 400, 50
MEANS = ("nmse", "se", "sum_se", "se_weakest")


class Scores:
    """One design's scores on some drops."""

    def __init__(self, nmse, se, names=None):
        self.nmse, self.se = nmse, se  # [drop, user]
        by_drop = nmse.mean(axis=1), se.mean(axis=1), se.sum(axis=1), se.min(axis=1)
        self.frame = pd.DataFrame(dict(zip(MEANS, by_drop, strict=True)), names)

    def on(self, drops, first_name=0):
        return Scores(self.nmse[drops], self.se[drops], first_name + np.arange(len(drops)))

    def percentile(self, drops=None):
        se = self.se[:drops]
        percentile, place = Percentile(len(se)), np.arange(len(se)).repeat(se.shape[1])
        percentile.count(se.ravel(), place)
        percentile.collect(se.ravel(), place)
        return percentile

    def long_run(self):
        se_p5 = np.quantile(self.se, 0.05, method="inverted_cdf")
        return {**self.frame.mean(), "se_p5": se_p5}


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pool")
    common = {"drops": POOL, "save_pilots": False, "out": folder, "ray": {"enabled": False}}
    pipeline.run(designs=["orthogonal", "random"], tau=[6, 10], **common)
    pipeline.run(designs="random", tau=10, network={"cell_km": 0.25}, **common)
    users = pipeline.load(folder, "users")
    return {
        (design, tau, size): Scores(
            *(rows[score].to_numpy().reshape(POOL, -1) for score in ("nmse", "se"))
        )
        for (design, tau, size), rows in users.groupby(["design", "tau", "network.cell_km"])
    }


def repetitions(drops=DROPS, seed=0):
    return np.random.default_rng(seed).integers(POOL, size=(REPETITIONS, drops))


def coverage(found, long_run):
    found = pd.DataFrame(found)
    return {
        name: float((abs(found[name] - value) <= found[f"{name}_ci"]).mean())
        for name, value in long_run.items()
    }


def coverage_of_scores(scores):
    found = []
    for drops in repetitions():
        sample, row = scores.on(drops), {}
        for score in MEANS:
            row[score], row[f"{score}_ci"] = improvements.score_interval(
                score, sample.frame[score].to_numpy()
            )
        percentile = sample.percentile()
        found.append(row | {"se_p5": percentile.value, "se_p5_ci": half_width(percentile.errors)})
    return coverage(found, scores.long_run())


def coverage_of_improvements(own, baseline, drops_are):
    found = []
    for drops, others in zip(repetitions(), repetitions(seed=1), strict=True):
        if drops_are == "the same":
            theirs, shared = baseline.on(drops), DROPS
        elif drops_are == "of another seed":
            theirs, shared = baseline.on(others, first_name=DROPS), 0
        else:
            theirs, shared = baseline.on(np.append(drops, others)), DROPS
        ours, paired = own.on(drops), drops_are == "the same"
        of_means = (
            improvements.paired_improvements if paired else improvements.unpaired_improvements
        )
        whole = [ours.percentile(), theirs.percentile()]
        common = whole
        if not paired:
            common = [whole[0], theirs.percentile(shared)] if shared else [Percentile(0)] * 2
        found.append(
            of_means(ours.frame, theirs.frame)
            | improvements.percentile_improvement(whole, common, paired)
        )
    ours, theirs = own.long_run(), baseline.long_run()
    long_run = {
        "nmse_gain": 1 - ours["nmse"] / theirs["nmse"],
        "se_gain": ours["se"] / theirs["se"] - 1,
        "se_weakest_gain": ours["se_weakest"] - theirs["se_weakest"],
        "se_p5_gain": ours["se_p5"] - theirs["se_p5"],
    }
    return coverage(found, long_run)


def outside(coverages):
    return {name: share for name, share in coverages.items() if not 0.92 <= share <= 0.98}


@pytest.mark.parametrize("design", ["orthogonal", "random"])
def test_the_intervals_of_scores(pool, design):
    assert outside(coverage_of_scores(pool[design, 10, 0.5])) == {}


@pytest.mark.parametrize("design", ["orthogonal", "random"])
def test_scores_near_zero_keep_their_coverage_but_for_the_weakest_users(pool, design):
    """A few rare drops make most of that mean, and 50 drops often have none of them."""
    scores = pool[design, 6, 0.5]
    assert scores.long_run()["se_p5"] < 0.005
    found = coverage_of_scores(scores)
    assert 0.84 <= found.pop("se_weakest") <= 0.98
    assert outside(found) == {}


@pytest.mark.parametrize(
    ("row", "baseline", "drops_are"),
    [
        (("random", 10, 0.5), ("orthogonal", 10, 0.5), "the same"),
        (("random", 6, 0.5), ("orthogonal", 6, 0.5), "the same"),
        (("orthogonal", 6, 0.5), ("orthogonal", 10, 0.5), "the same"),
        (("random", 10, 0.25), ("random", 10, 0.5), "of another seed"),
        (("random", 10, 0.25), ("random", 10, 0.5), "of one seed, and twice as many"),
    ],
)
def test_the_intervals_of_improvements(pool, row, baseline, drops_are):
    assert outside(coverage_of_improvements(pool[row], pool[baseline], drops_are)) == {}


def coverage_after_stopping(se, first, precision, repeats):
    held, rng = [], np.random.default_rng(0)
    for _ in range(repeats):
        seen = rng.choice(se, first)
        while (reached := precision_of(seen)) > precision:
            more = next_count(len(seen), reached / precision) - len(seen)
            seen = np.append(seen, rng.choice(se, more))
        held.append(abs(seen.mean() - se.mean()) <= reached * seen.mean())
    return np.mean(held)


@pytest.mark.parametrize("precision", [0.02, 0.01, 0.005])
def test_stopping_on_precision_keeps_the_coverage(pool, precision):
    se = pool["random", 6, 0.5].frame["se"].to_numpy()
    assert 0.92 <= coverage_after_stopping(se, DROPS, precision, REPETITIONS) <= 0.98
