"""Settings, sweeps and refusals."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from omegaconf import OmegaConf
from support import SMALL, finish, start, table

from pipeline.study.keys import RULES
from pipeline.study.plan import make_plan
from pipeline.study.sweep import Sweep


def values(key, *overrides):
    return [point[key] for point in Sweep(overrides, multirun=True).points()]


def test_m_may_stand_anywhere_and_any_key_may_be_swept(command):
    command("run", "tau=2,3", "N=1,2", "-m", "C=1,2", "network=square,hex", "seed=0,1", "drops=1")
    drops = table("results", "drops")
    assert len(drops.drop_duplicates(["tau", "N", "C", "network", "seed", "design"])) == 64
    assert len(drops) == drops["config_id"].nunique() == 64


def test_a_repeated_value_runs_once(command):
    command("run", *SMALL, "tau=2,2", "pilot_power_mw=200,200.0", "designs=[random,random]", "-m")
    assert len(table("results", "drops")) == 4


def test_ranges_are_exact_and_interpolation_follows_the_sweep():
    assert values("successive.delta", "successive.delta=range(0,0.4,0.1)") == [0, 0.1, 0.2, 0.3]
    assert values("N", "tau=range(2,5)", "N=${tau}") == [2, 3, 4]
    assert values("tau", "+hydra.sweeper.params={tau:'3,4'}") == [3, 4]


@pytest.mark.parametrize(
    ("name", "configs"),
    [("paper", 38), ("compare", 27), ("sensitivity", 420), ("models", 432), ("cellfree", 14)],
)
def test_experiments(name, configs):
    assert len(make_plan(Sweep([f"experiment={name}"]).points(), {}).requests) == configs


def test_the_command_line_overrides_an_experiments_sweep():
    assert values("tau", "experiment=paper", "tau=7") == [7]
    assert values("tau", "+experiment=paper", "tau=7,9") == [7, 9]


def test_a_users_config_folder_comes_before_ours(command):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/paper.yaml").write_text(
        "# @package _global_\nM: 64\nhydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n"
        "      seed: 5,6\n"
    )
    command("run", "--config-dir", "mine", "experiment=paper", *SMALL)
    drops = table("results", "drops")
    assert (set(drops["M"]), set(drops["seed"])) == ({64}, {5, 6})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tua: 3", "unknown key tua: did you mean tau?"),
        ("successive: {detla: 3}", "did you mean successive.delta?"),
        ("tau: abc", "tau must be an integer from 1 to 1,024"),
        ("tau: 0", "tau=0 is not valid"),
        ("tau: [", "not valid YAML"),
        ("receiver:", "receiver has no value"),
        ("joint: {objective: }", "joint.objective has no value"),
    ],
)
def test_a_wrong_config_file(refusal, content, message):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/x.yaml").write_text(f"# @package _global_\n{content}\n")
    assert message in refusal("run", "--config-dir", "mine", "experiment=x")


def test_help_and_cfg_show_the_settings_and_write_nothing(command):
    shown = command("run", "--help").out
    assert all(f"  {key}=" in shown for key in RULES)
    config = OmegaConf.create(command("run", "network=hex", "tau=7", "--cfg", "job").out)
    assert (config.tau, config.network.kind, config.successive.solver) == (7, "hex", "newton")
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tua=3", "unknown key tua: did you mean tau?"),
        ("+tua=3", "did you mean tau?"),
        ("n=3", "did you mean N?"),
        ("cell_km=1", "did you mean network.cell_km?"),
        ("tau=abc", "tau=abc is not valid: it must be an integer from 1 to 1,024"),
        ("tau=6.5", "an integer"),
        ("tau=6,0 -m", "tau=0 is not valid"),
        ("tau=6,10", "add -m"),
        ("tau", "write key=value"),
        ("tau=6,200 -m", "below coherence=200"),
        ("tau=range(5,5) -m", "empty sweep"),
        ("tau=interval(1,5) -m", "no list of values"),
        ("noise_dbm=nan", "a number from -200 to 100"),
        ("pilot_power_mw=inf", "pilot_power_mw=inf is not valid"),
        ("drops=0", "drops=0 is not valid"),
        ("seed=-1", "seed=-1 is not valid"),
        ("estimator=ls", "one of mmse, despread"),
        ("network=hexx", "did you mean hex?"),
        ("experiment=papre", "did you mean paper?"),
        ("designs=[sucessive]", "did you mean successive?"),
        ("designs=[]", "designs=[] is empty"),
        ("designs=joint", "as in [a,b]"),
        ("network.min_distance_km=0.3", "network.min_distance_km=0.3 leaves users no room"),
        ("network=file", "set network.path"),
        ("network.path=x.csv", "add network=file"),
        (
            "link=downlink capacity_bound=instantaneous",
            "instantaneous cannot be combined with link",
        ),
        ("network=cellfree receiver=zf", "receiver=zf cannot be combined with serving=10"),
        ("serving=2 receiver=mr,zf -m", "receiver=zf cannot be combined with serving=2"),
        ("estimator=despread fading=scattering", "despread cannot be combined with fading"),
        ("receiver=zf M=10", "receiver=zf needs more antennas than the 10 dimensions"),
        ("receiver=zf M=8 tau=4 fading=scattering", "than the 10 dimensions"),
        ("receiver=zf M=4 K=12", "receiver=zf needs more antennas"),
        ("N=10 K=20", "N=10 and K=20 both count the users"),
        ("network=cellfree K=null", "set K in place of N"),
        ("fading=scattering M=5000", "over the limit of 4,096"),
        ("fading=scattering M=4000 tau=100", "GiB for one drop"),
        ("network=cellfree C=1000 K=3000 serving=100", "GiB for one drop"),
        ("designs=[file]", "file.path is empty"),
        ("C=100000", "from 1 to 1,024"),
        ("C=1000 N=200", "GiB for one drop"),
        ("seed=range(1000000000) -m", "over 10,000 points"),
        ("seed=range(200) M=range(1,200) -m", "over 10,000 points"),
        ("seed=range(200) drops=10000000 -m", "lower drops"),
        ("ray.num_cpus=1,2 -m", "cannot be swept"),
        ("out=", "out is empty"),
        ("--config-dir nowhere", "not a folder"),
        ("--multi", "see python -m pipeline run --help"),
    ],
)
def test_a_wrong_setting(refusal, line, message):
    assert message in refusal("run", *line.split())


def test_a_wrong_command_or_folder(refusal):
    assert "did you mean summary?" in refusal("sumary")
    assert "holds no results" in refusal("summary")
    assert "holds no results" in refusal("report", "elsewhere")
    Path("taken").write_text("a file")
    assert "not a writable folder" in refusal("run", "out=taken/results")


def test_a_setting_without_effect_is_pointed_out(command):
    said = command("run", *SMALL, "joint.objective=se", "realizations=5", "spread_deg=3").err
    for key in ("joint.objective", "realizations", "spread_deg"):
        assert f"{key} has no effect" in said


def test_the_real_mosek_without_a_licence_is_refused_before_any_work(tmp_path):
    pytest.importorskip("mosek")
    arguments = ("run", "successive.solver=newton,mosek", "-m")
    finished = finish(start(tmp_path, *arguments, HOME=tmp_path, MOSEKLM_LICENSE_FILE="none.lic"))
    assert (finished.status, finished.err.count("\n")) == (2, 1)
    assert "no valid licence" in finished.err
    assert "~/mosek/mosek.lic" in finished.err
    assert not (tmp_path / "results").exists()


def imported_by(code, folder):
    listing = "; import sys; print(*{name.partition('.')[0] for name in sys.modules})"
    done = subprocess.run(
        [sys.executable, "-c", code + listing],
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
    )
    return set(done.stdout.splitlines()[-1].split())


def test_help_and_refusals_import_nothing_heavy(tmp_path):
    lines = [["--help"], ["run", "--help"], ["run", "tau=0"], ["run", "tau=200"]]
    modules = imported_by(f"from pipeline.cli import main; list(map(main, {lines}))", tmp_path)
    assert "hydra" in modules
    assert not modules & {"ray", "cvxpy", "numba", "pandas"}


def test_pilotcore_works_without_the_pipeline(tmp_path):
    code = "import pilotcore as p; p.design_pilots('successive', p.draw_network(2, 2))"
    modules = imported_by(code, tmp_path)
    assert "numba" in modules
    assert not modules & {"pipeline", "hydra", "ray", "pandas", "pyarrow", "cvxpy"}


def test_stored_rows_never_start_ray(command, tmp_path):
    command("run", *SMALL)
    spy = (
        "import subprocess; subprocess.Popen.__init__ = (lambda init: lambda self, words, *a, **k: "
    )
    spy += "init(self, words, *a, **k) if words[0] == 'git' else 1 / 0)(subprocess.Popen.__init__)"
    code = f"{spy}; from pipeline.cli import main; assert not main({['run', *SMALL]})"
    assert not imported_by(code, tmp_path) & {"ray", "numba"}


def test_a_closed_pipe_is_a_quiet_exit(command):
    command("run", *SMALL)
    process = start(".", "summary")
    process.stdout.close()
    assert (process.wait(60), process.stderr.read()) == (0, "")


EXPERIMENT = "# Größe\nM: 64\nhydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      seed: 5,6\n"
HEADER = "# @package _global_\n"


@pytest.mark.parametrize(
    "content",
    [
        EXPERIMENT.encode(),
        (HEADER + EXPERIMENT).encode("utf-8-sig"),
        ("---\n" + HEADER + EXPERIMENT).encode(),
        (HEADER + EXPERIMENT).replace("\n", "\r\n").encode("utf-16"),
        (HEADER + EXPERIMENT).encode("cp1252"),
        EXPERIMENT.replace("  ", "\xa0\xa0").encode(),
    ],
)
def test_an_experiment_as_people_save_it(tmp_path, content):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "x.yaml").write_bytes(content)
    points = Sweep(["experiment=x"], config_dir=tmp_path).points()
    assert [(point["M"], point["seed"]) for point in points] == [(64, 5), (64, 6)]


def point(*overrides, **keywords):
    (only,) = Sweep(overrides, **keywords).points()
    return only


def test_models_combine_and_the_later_wins():
    typed_out = point("network=cellfree", "receiver=mmse", "power_control=max_min")
    assert point("model=cellfree", "model=max_min") == typed_out
    assert point("model=max_min", "model=cellfree", "model=max_min") == typed_out
    assert values("receiver", "model=max_min", "model=mr,zf") == ["mr", "zf"]
    assert values("receiver", "model=mr,zf", "model=max_min") == ["mmse", "mmse"]
    assert values("M", "model=cellfree", "model=scattering") == [64]
    assert values("M", "model=scattering", "model=cellfree") == [4]
    assert values("M", "model=scattering", "model=cellfree", "M=7") == [7]
    assert point("model=zf", "model=null") == point()


@pytest.mark.parametrize("bringer", ["model=cellfree", "experiment=cellfree"])
def test_a_typed_network_keeps_the_rest_of_a_model(bringer):
    for order in (1, -1):
        found = point(*[bringer, "network=file"][::order], "tau=3")
        wanted = {"network": "file", "C": None, "K": None, "M": 4, "serving": 10, "noise_dbm": -94}
        assert {key: found[key] for key in wanted} == wanted
    assert point("model=zf", "network=hex") == point("receiver=zf", "network=hex")


def test_a_typed_model_keeps_the_rest_of_an_experiments(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "x.yaml").write_text("defaults:\n  - override /model: cellfree\n")
    assert point("experiment=x", "model=mmse", config_dir=tmp_path) == point(
        "network=cellfree", "receiver=mmse"
    )


def test_a_run_first_says_what_it_simulates(command):
    sizes = ("C=3", "K=4", "serving=2", "tau=2,3", "drops=1", "designs=[random]", "realizations=2")
    first = command("run", "model=cellfree", "model=max_min", *sizes, "-m").err.splitlines()[0]
    said = {"network=cellfree", "M=4", "tau=2,3", "power_control=max_min", "noise_dbm=-94"}
    assert said <= set(first.split())


def test_a_refusal_names_the_values_that_a_model_set(refusal):
    said = refusal("run", "model=cellfree", "model=mmse", "N=4")
    assert "K=40" in said
    assert "M counts the antennas of a BS, and C the BSs, or APs" in said
    said = refusal("run", "model=cellfree", "model=zf")
    assert "serving=10" in said
    assert "receiver=zf" in said


def test_dicts_and_their_keys_apply_in_their_order():
    assert values("custom", "custom.m={a:1,b:2},{c:3}", "custom.m.b=5") == [
        {"m": {"a": 1, "b": 5}},
        {"m": {"c": 3, "b": 5}},
    ]
    assert values("custom", "custom.m.b=5,6", "custom.m={b:2}", "custom.m={a:1}")[1] == {
        "m": {"a": 1, "b": 2}
    }
    assert values("custom", "custom.m={a:1,b:2}", "~custom.m.a") == [{"m": {"b": 2}}]
    assert values("N", "model=cellfree", "~K", "N=4") == [4]


@pytest.mark.parametrize("key", [key for key, rule in RULES.items() if rule.valid == "text"])
def test_a_text_key_takes_its_text_as_it_is(key):
    for text in ("007", "1e3", "1-3", "true", "/grp/é", "RSRP [dBm] (a, b)", "a=b:30", "c:\\d\\"):
        assert values(key, f"{key}={text}") == [text]
        assert point(values={key: [text]})[key] == text
    assert point(f"{key}=1,3,5")[key] == "1,3,5"


def test_commas_sweep_text_but_not_columns():
    assert values("network.variable", "network.variable=sim.a,2") == ["sim.a", "2"]
    assert values("network.columns", "network.columns=1,3,5") == ["1,3,5"]
    assert values("network.columns", "network.columns='1,3','2'") == ["1,3", "2"]


def test_now_is_one_moment_for_all_points():
    folders = values("out", "out=res-${now:%H:%M.%f}", "model=mr,zf", "custom.m.a=1,2")
    assert len(set(folders)) == 1
    assert re.fullmatch(r"res-\d\d:\d\d\.\d+", folders[0])


@pytest.mark.parametrize(
    "line",
    ["summary {}", "report {}", "summary {}?a=b", "remove {} tau=2", "run -cd {}", "run out={}"],
)
def test_a_url_is_refused_by_name(refusal, line):
    assert "is a URL" in refusal(*line.format("s3://bucket/results").split())


def test_no_value_of_a_filter_is_ignored_in_silence(command, refusal):
    command("run", *SMALL)
    for words in ("design=orthogonal,sucessive", "tau=2,1O", "drop=1,9"):
        key, absent = words.split("=")[0], words.split(",")[1]
        assert f"match {key}={absent}:" in refusal("remove", "results", words, "--yes")
    assert "each key once" in refusal("remove", "results", "tau=3", "tau=2", "--yes")
    assert "no results match tau=7" in command("summary", "tau=2,7").err
    assert not command("summary", "tau=range(9)", "designs=[orthogonal,successive]").err


def test_a_refused_key_names_every_likely_fix(refusal):
    assert "--baseline" in refusal("run", "baseline=matching")
    assert "joint.objective or search.objective" in refusal("run", "objective=weakest")
