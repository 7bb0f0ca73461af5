"""`joint` has its own revision for each processing that it once optimised in a simpler form."""

import pipeline
from pilotcore.designs import joint

RUN = ("run", "-m", "N=3", "M=16", "tau=2", "drops=2", "designs=[joint]", "joint.max_iterations=5")
BOTH_WAYS = (*RUN, "joint.objective=se", "link=uplink,downlink")


def test_only_corrected_rows_replace_the_old_ones(command, compute, monkeypatch):
    with monkeypatch.context() as before:
        before.setattr(joint.Settings, "revision", lambda *_: None)
        compute(*BOTH_WAYS)
    assert "2 reused, 2 to compute" in command(*BOTH_WAYS).err
    compute(*RUN, "joint.objective=nmse")  # the old revision is now the one that ran last
    stored = pipeline.summarize(**{"joint.objective": "se"})
    assert sorted(zip(stored["link"], stored["revision"], strict=True)) == [
        ("downlink", "1.1"),
        ("downlink", "1.2"),
        ("uplink", "1.1"),
    ]
    assert len(pipeline.load(link="downlink", revision="1.1")) == 2
    table, _, notes = command("summary").out.partition("Older versions")
    assert "revision" not in table
    assert table.count("joint se") == 2
    assert "revision=1.1" in notes


def test_a_design_that_starves_max_min_control_is_named_with_the_remedy(command):
    run = ("run", "model=max_min", "tau=6", "drops=2", "realizations=5", "designs=[joint]")
    said = " ".join(command(*run).out.split())
    assert "left with no SE by joint" in said
    assert "joint.objective=weakest" in said
    assert "no SE" not in command(*run, "joint.objective=weakest").out


def test_one_direction_can_be_the_baseline_of_the_other(compute):
    compute(*BOTH_WAYS)
    assert pipeline.summarize(baseline="link=uplink", link="downlink")["se_gain"].notna().all()
