"""`precision`, `max_drops` and `skip_invalid`: how much of a sweep is computed."""

import re

import numpy as np
import pytest
from scipy import stats
from support import assert_same_results

import pipeline
from pipeline.driver import scheduler
from pipeline.driver.precision import precision_of
from pipeline.store.writer import Writer

SETTINGS = ("C=2", "N=3", "tau=2", "drops=5", "designs=[orthogonal,random]")
TINY = (*SETTINGS, "-m")
PRECISE = (*TINY, "precision=0.1")


def counts(folder="results"):
    return pipeline.summarize(folder)["drops"].tolist()


def test_each_point_takes_drops_until_all_its_designs_are_precise(command):
    said = command("run", *PRECISE, "N=1,6").err
    summary = pipeline.summarize()
    assert (summary["se_ci"] <= 0.1 * summary["se"]).all()
    assert not summary["missing"].any()
    taken = summary.groupby("N")["drops"]
    assert (taken.nunique() == 1).all()
    least, most = sorted(taken.first())
    assert 5 < least < most
    assert f"precision=0.1 took {least} to {most} drops." in said
    assert ((summary["se_ci"] / summary["se"]).groupby(summary["N"]).max() > 0.06).all()


def test_the_count_depends_on_neither_batches_nor_interruptions_nor_stored_drops(
    command, compute, fill, monkeypatch
):
    compute("run", *PRECISE, "out=plain")
    taken = counts("plain")
    assert "0 to compute" in command("run", *PRECISE, "out=plain").err

    fill(*SETTINGS, f"drops={3 * taken[0]}", "out=more")
    assert pipeline.run(*PRECISE, out="more")["drops"].tolist() == taken

    extend = Writer.extend

    def interrupting(writer, requests):
        extend(writer, requests)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "extend", interrupting)
        command("run", *PRECISE, status=130)
    assert pipeline.summarize()["missing"].all()
    monkeypatch.setattr(scheduler, "BATCH_BYTES", 1)
    compute("run", *PRECISE)
    assert_same_results("results", "plain")


def test_it_says_where_max_drops_ends_it(command, refusal):
    assert "max_drops=4" in refusal("run", *PRECISE, "max_drops=4")
    said = command("run", *TINY, "precision=0.001", "max_drops=33", "tau=2,3").err
    assert counts() == [33] * 4
    assert "not reached at tau=3: the run stopped at max_drops=33" in said
    assert "no effect without precision" in command("run", *TINY, "max_drops=33").err


def test_a_failed_drop_holds_its_point_until_it_is_mended(command, compute, fill, designed):
    fill(*SETTINGS, "precision=0.1", "out=plain")
    designed.clear()
    designed.fails = lambda config, drop: config.design.name == "random" and drop == 7
    assert "drops failed" in command("run", *PRECISE, status=1).err
    assert designed.count(("random", 7)) == 1
    assert max(counts()) < min(counts("plain"))
    del designed.fails
    compute("run", *PRECISE)
    assert_same_results("results", "plain")


def test_files_of_gains_and_of_pilots_give_no_more_drops_than_they_have(command, compute, fill):
    fill(*SETTINGS, "designs=[random]", "drops=14", "out=source")
    command("export", "source", "all.npz")
    pilots = command(
        "run", *TINY, "designs=[orthogonal,file]", "file.path=all.npz", "precision=1e-3"
    )
    assert "its file ends at drops=14" in pilots.err
    assert counts() == [14, 14]
    np.save("gains.npy", 10 * np.log10(np.load("all.npz")["gains"]))
    gains = (
        "network=file",
        "network.path=gains.npy",
        "tau=2",
        "designs=[random]",
        "precision=1e-3",
    )
    assert "its file ends at drops=14" in command("run", *gains, "drops=1", "out=whole").err
    compute("run", *gains, "K=4", "max_drops=40", "out=sampled")
    assert counts("whole") + counts("sampled") == [14, 40]


def test_the_precision_is_students_interval_over_the_mean():
    se = np.random.default_rng(0).uniform(1, 3, 9)
    assert precision_of(se) == pytest.approx(stats.t.ppf(0.975, 8) * stats.sem(se) / se.mean())
    assert precision_of(np.zeros(5)) == 0
    assert precision_of(np.ones(1)) == np.inf


def test_skip_invalid_names_the_refused_combinations_and_runs_the_rest(command, refusal):
    sweep = (*TINY, "receiver=mr,zf", "M=1,2,16")
    assert re.search("M=1: .*skip_invalid=true", refusal("run", *sweep))
    said = command("run", *sweep, "skip_invalid=true").err
    assert re.findall(r"skipping (.*?), as", said) == ["M=1 receiver=zf", "M=2 receiver=zf"]
    points = pipeline.summarize(design="random")[["receiver", "M"]].to_numpy().tolist()
    assert points == [["mr", 1], ["mr", 2], ["mr", 16], ["zf", 16]]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["receiver=zf", "M=1,2"], "needs more antennas"),
        (["tua=2,3"], "did you mean tau"),
        (["M=0,8"], "M=0 is not valid"),
        (["designs=[random],[radnom]"], "unknown design"),
        (["network=file,square", "network.path=absent.csv"], "absent.csv"),
        (["designs=[random],[file]", "file.path=absent.npz"], "no such file"),
    ],
)
@pytest.mark.parametrize("skip", ["true", "false"])
def test_skipping_hides_no_mistake_and_is_offered_only_where_it_helps(refusal, words, said, skip):
    refused = refusal("run", *TINY, *words, f"skip_invalid={skip}")
    assert said in refused
    assert "skip_invalid" not in refused
