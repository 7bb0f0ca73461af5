"""A user's own design. test_docs.py runs the documented example, and test_cluster.py ships one."""

import shlex
from pathlib import Path

import pytest
from support import SMALL

import pipeline

MINE = ("designs=[orthogonal,mine]", "custom.mine._target_=own.design")
SOURCE = """
import numpy as np
from own_helper import SHARE

def design(network, tau, power_limit, rng, level=1.0, antennas=None):
    return np.full((network.cells, tau, network.users), (SHARE * level * power_limit / tau) ** 0.5)
"""


@pytest.fixture(autouse=True)
def _own_files(command):
    Path("own.py").write_text(SOURCE)
    Path("own_helper.py").write_text("SHARE = 1")


def test_its_settings_are_swept_and_come_back_as_columns(command):
    sweep = ("custom.mine.level=0.25,0.5", "custom.mine.antennas=[1,2]", "-m")
    printed = command("run", *SMALL, *MINE, *sweep).out
    users = pipeline.load("results", "users", design="mine")
    power = users.groupby("custom.mine.level")["pilot_power_mw"].mean()
    assert power.to_dict() == pytest.approx({0.25: 50, 0.5: 100})
    assert len(pipeline.load(**{"custom.mine.level": 0.5})) == 4
    assert "mine level=0.25" in printed
    assert printed.count("orthogonal ") == 2  # its row and the legend: it ran once


@pytest.mark.parametrize("edited", ["own.py", "own_helper.py"])
def test_an_edit_invalidates_its_rows_alone(command, edited):
    command("run", *SMALL, *MINE)
    assert "8 reused" in command("run", *SMALL, *MINE).err
    Path(edited).write_text(Path(edited).read_text() + "\nSHARE = 0.5\n")
    assert "4 reused" in command("run", *SMALL, *MINE).err
    assert pipeline.summarize(design="mine")["nmse"].nunique() == 2


def test_too_much_power_fails_the_drop_and_the_printed_command_shows_why(command):
    odd = "custom.mine.antennas='$(a) \"b\", c'"
    message = command("run", *SMALL, *MINE, "custom.mine.level=2", odd, status=1).err
    assert "2 times the energy" in message
    alone = message.split("to reproduce: python -m pipeline")[1].splitlines()[0]
    assert '$(a) "b", c' in command(*shlex.split(alone), "--cfg", "job").out
    with pytest.raises(ValueError, match="2 times the energy"):
        command(*shlex.split(alone))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ((*MINE, "custom.mine.levle=1"), "unexpected keyword argument 'levle'"),
        ((*MINE, "custom.mine.level=nan"), "finite numbers"),
        ((*MINE, "custom.mine._target_=own.desing"), "cannot load"),
        ((*MINE, "custom.mine._target_=nowhere.design"), "cannot load"),
        (("designs=[mine]", "custom.mine.level=1"), "needs a function"),
        (("designs=[joint]", "custom.joint._target_=own.design"), "needs another name"),
    ],
)
def test_a_design_that_cannot_run_is_refused(refusal, overrides, message):
    assert message in refusal("run", *overrides)
