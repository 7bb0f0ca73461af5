"""Every kind of interval holds the long-run value about 95% of the time, on real scores.

A large pool of drops stands for the long run. A repetition draws its drops from the pool with
replacement, so the pool's own value is exactly the one that its interval should hold.
"""

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline.analysis import intervals
from pipeline.analysis.metrics import METRICS, USUAL, Estimate
from pipeline.driver.precision import next_count, precision_of

POOL, REPETITIONS, DROPS = 1000, 400, 50
MEANS = ("nmse", "se", "sum_se", "se_weakest")


class Scores:
    """One design's scores on some drops."""

    def __init__(self, nmse, se):
        self.nmse, self.se = nmse, se  # [drop, user]
        by_drop = nmse.mean(axis=1), se.mean(axis=1), se.sum(axis=1), se.min(axis=1)
        self.means = dict(zip(MEANS, by_drop, strict=True))

    def estimate(self, metric, drops):
        if not metric.share:
            return Estimate(self.means[metric.name][drops].mean(), self.means[metric.name][drops])
        piece = self.se[drops].ravel(), np.arange(len(drops)), np.full(len(drops), self.se.shape[1])
        return Estimate(*intervals.percentile([piece], len(drops), metric.share))

    def long_run(self):
        se_p5 = np.quantile(self.se, 0.05, method="inverted_cdf")
        return {**{name: values.mean() for name, values in self.means.items()}, "se_p5": se_p5}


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
        found.append(row := {})
        for metric in USUAL:
            row[metric.name], terms = scores.estimate(metric, drops)
            row[f"{metric.name}_ci"] = metric.half_width(terms)
    return coverage(found, scores.long_run())


def coverage_of_improvements(own, baseline, drops_are):
    found = []
    for drops, others in zip(repetitions(), repetitions(seed=1), strict=True):
        is_paired, is_apart = drops_are == "the same", drops_are == "of another seed"
        their_drops = drops if is_paired else others if is_apart else np.append(drops, others)
        found.append(row := {})
        for name in ("nmse", "se", "se_weakest", "se_p5"):
            metric = METRICS[name]
            ours, theirs = own.estimate(metric, drops), baseline.estimate(metric, their_drops)
            if is_paired:
                gain = metric.paired_gain(ours, theirs)
            else:
                common = [] if is_apart else [ours, baseline.estimate(metric, drops)]
                overlap = 0 if is_apart else DROPS / (DROPS * len(their_drops)) ** 0.5
                gain = metric.unpaired_gain([ours, theirs], common, overlap)
            row[f"{name}_gain"], row[f"{name}_gain_ci"] = gain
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
    se = pool["random", 6, 0.5].means["se"]
    assert 0.92 <= coverage_after_stopping(se, DROPS, precision, REPETITIONS) <= 0.98
