"""BS × user files, with unequal loads, in the layouts that public ones have."""

import ntpath
import shutil
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io
from support import DATA, assert_same_results

import pilotcore
import pipeline

DBM = "network.unit=dbm network.sent_dbm=20"
LAYOUTS = {
    "long.csv": "",
    "survey.csv": f"{DBM} network.missing=100 network.columns=AP*",
    "bare.txt": f"{DBM} network.missing=-200 network.axes=[user,bs]",
    "workspace.mat": "network.variable=BETAA network.unit=linear network.axes=[bs,user]",
    "over_noise.mat": "network.unit=over_noise_db network.axes=[bs,user,drop]",
}
LONG = pd.read_csv(DATA / "layouts" / "long.csv")
WIDE = LONG.pivot(index="user", columns="bs", values="gain_db")
NAMED = WIDE.add_prefix("gNB ")


@pytest.fixture
def run(command):
    def run(path, keys="", **status):
        common = ("run", "network=file", "tau=2", "designs=[greedy]")
        return command(*common, f"network.path={path}", *keys.split(), **status).err

    return run


def assert_is_the_network():
    network = pipeline.load_network(drop=0)
    expected = pilotcore.Network.from_links(10 ** (WIDE.fillna(-np.inf).T / 10), 10**-9.6)
    assert network.loads.tolist() == [4, 2, 1]
    assert np.allclose(network.gain, expected.gain, rtol=1e-12, atol=0)
    users = pipeline.load("results", "users", drop=0)
    se = pilotcore.uplink_se(expected, pipeline.load_pilots(drop=0))[expected.present]
    assert np.allclose(users["se"], se, rtol=1e-9)
    assert users["user_label"].str.extract(r"(\d)")[0].tolist() == list("0235164")
    assert users["N"].isna().all()


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_five_layouts(run, name):
    said = run(DATA / "layouts" / name, LAYOUTS[name])
    assert "3 BSs, 7 users" in said
    assert "1 to 4 users per BS" in said
    assert "own BS of 11 to 26 dB" in said
    assert "warning" not in said
    assert_is_the_network()


@pytest.mark.parametrize("name", list(LAYOUTS)[1:])
def test_with_only_its_path_a_file_gets_the_keys_to_add(run, name):
    said = run(DATA / "layouts" / name, status=2)
    needed = {setting.partition("=")[0] for setting in LAYOUTS[name].split()} - {"network.columns"}
    if "network.variable" in needed:  # the other keys depend on the answer
        said += run(DATA / "layouts" / name, "network.variable=BETAA", status=2)
    assert all(key in said for key in needed), said


OTHERS = {
    "named BSs": (lambda: NAMED.iloc[::-1, ::-1].to_csv("x"), ""),
    "a row for each BS": (lambda: WIDE.T.add_prefix("UE_").to_csv("x"), ""),
    "a pattern": (
        lambda: WIDE.add_prefix("rx").assign(x=1).to_csv("x", index=False),
        "network.columns=rx?",
    ),
    "numbered by pandas": (lambda: WIDE.rename_axis(None).to_csv("x"), "network.axes=[user,bs]"),
    "aligned by spaces": (lambda: np.savetxt("x", WIDE.T, "%12.3e"), "network.axes=[bs,user]"),
    "other names": (lambda: LONG.set_axis(["AP ID", "UE", "Gain [dB]"], axis=1).to_csv("x"), ""),
    "its own gain column": (
        lambda: LONG.rename(columns={"gain_db": "g"}).to_csv("x"),
        "network.columns=g",
    ),
    "wide Parquet": (lambda: NAMED.to_parquet("x.parquet"), ""),
    "long Parquet": (lambda: LONG.to_parquet("x.parquet"), ""),
    "NumPy": (lambda: np.savez("x.npz", g=WIDE, fc=[3.5]), "network.axes=[ue,ap]"),
}


@pytest.mark.parametrize("form", OTHERS)
def test_other_layouts(run, form):
    save, keys = OTHERS[form]
    save()
    run(next(Path().glob("x*")), keys)
    assert_is_the_network()


def test_a_workspace_with_a_matlab_string(run):
    io.savemat("x.mat", {"g": WIDE.to_numpy()})
    # Class 17, which SciPy cannot list, with its name, type system and class, and no content.
    names = b"".join(
        struct.pack("<II8s", 1, len(name), name) for name in (b"s", b"MCOS", b"string")
    )
    body = struct.pack("<IIII", 6, 8, 17, 0) + names + struct.pack("<II", 14, 0)
    content = Path("x.mat").read_bytes()
    Path("x.mat").write_bytes(
        content[:128] + struct.pack("<II", 14, len(body)) + body + content[128:]
    )
    with pytest.raises(TypeError):
        io.whosmat("x.mat")
    run("x.mat", "network.axes=[user,bs]")
    assert_is_the_network()


def test_a_file_that_names_cells_is_obeyed(run):
    LONG.assign(cell=np.where(LONG["user"] < 5, 2, 0)).to_csv("x.csv")
    assert "only 29% of the users are strongest at their own BS" in run("x.csv")
    assert pipeline.load_network().loads.tolist() == [2, 0, 5]


@pytest.fixture
def survey(command):
    levels = np.random.default_rng(0).uniform(-125, -95, (300, 5))
    levels[:, 3] = levels[[7, 8]] = np.nan
    frame = pd.DataFrame(levels).add_prefix("WAP")
    frame.assign(USERID=1).to_csv("survey.csv", index=False)
    return frame


@pytest.mark.parametrize(("keys", "users"), [("K=12", 12), ("N=2", 8)])
def test_a_survey_is_a_source_of_drops(run, survey, keys, users):
    said = run("survey.csv", f"{keys} drops=6 seed=0,1 -m")
    assert "1 BS hearing nobody, 2 positions that no BS hears" in said
    rows = pipeline.load("results", "users")
    samples = rows.groupby(["seed", "drop"])["user_label"].agg(frozenset)
    assert samples.nunique() == 12
    assert set(map(len, samples)) == {users}
    own = survey.iloc[rows["user_label"].astype(int)]
    assert np.allclose(rows["gain_db"], own.max(axis=1))
    assert rows["cell_label"].tolist() == own.idxmax(axis=1).tolist()
    assert pipeline.summarize(pool_seeds=True)["drops"].tolist() == [12]
    run("survey.csv", f"{keys} drops=2 seed=1,0 -m out=again")
    run("survey.csv", f"{keys} drops=6 seed=1,0 -m out=again")
    assert_same_results("results", "again")


def test_a_moved_file_is_found_or_named(run, command, monkeypatch):
    Path("study").mkdir()
    monkeypatch.chdir("study")
    NAMED.to_csv("x.csv")
    run("x.csv")
    scored = pipeline.load_network().gain
    monkeypatch.chdir("..")
    assert np.array_equal(pipeline.load_network("study/results").gain, scored)
    Path("study/x.csv").rename("study/y.csv")
    assert "--gains-file" in command("export", "study/results", "a.npz", status=2).err
    command("export", "study/results", "a.npz", "--gains-file", "study/y.csv")
    assert np.array_equal(np.load("a.npz")["gains"][0], scored)
    (NAMED - 1).to_csv("other.csv")
    with pytest.raises(ValueError, match=r"other\.csv has changed"):
        pipeline.load_network("study/results", gains_file="other.csv")
    # A rerun records the file's new place, which holds also once both have moved.
    assert " 0 to compute" in run("study/y.csv", "out=study/results")
    shutil.move("study", "elsewhere")
    assert np.array_equal(pipeline.load_network("elsewhere/results").gain, scored)


def test_a_file_on_another_drive_runs_and_is_found(run, monkeypatch):
    NAMED.to_csv("x.csv")
    with monkeypatch.context() as windows:
        windows.setattr("os.path.relpath", lambda *_: ntpath.relpath("D:/x.csv", "C:/results"))
        run("x.csv")
    monkeypatch.chdir("results")
    assert pipeline.load_network(Path.cwd()).loads.tolist() == [4, 2, 1]


def test_a_changed_file_is_not_passed_off_as_the_scored_drop(run):
    NAMED.to_csv("x.csv")
    run("x.csv")
    (NAMED - 1).to_csv("x.csv")
    with pytest.raises(ValueError, match=r"x\.csv has changed"):
        pipeline.load_network()


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda gain_db: gain_db, None),
        (
            lambda gain_db: gain_db.swapaxes(1, 2),
            "with network.axes=[drop,cell,bs,user] it is 100%",
        ),
        (
            lambda gain_db: gain_db.swapaxes(1, 3),
            "with network.axes=[drop,user,cell,bs] it is 100%",
        ),
        (lambda gain_db: np.minimum(gain_db + 96, -0.1), "network.unit=over_noise_db"),
        (lambda gain_db: gain_db - 60, "implausibly low"),
    ],
)
def test_what_is_not_plausible_gets_its_likely_cause(run, change, warning):
    gains = [pilotcore.draw_network(4, 4, rng=seed).gain for seed in range(3)]
    np.save("x.npy", change(10 * np.log10(gains)))
    said = run("x.npy")
    assert warning in said if warning else "warning" not in said, said


def test_angles_from_a_table(run):
    table = pd.read_csv(DATA / "textbook" / "cellular_gains.csv")
    book = "tau=3 M=16 pilot_power_mw=100 noise_dbm=-93.989700043360187 designs=[reuse]"
    table.to_csv("x.csv")
    run("x.csv", f"{book} fading=uncorrelated,scattering -m")
    for fading in ("uncorrelated", "scattering"):
        theirs = pd.read_csv(DATA / "textbook" / f"cellular_{fading}.csv")["nmse"]
        assert np.allclose(
            pipeline.load("results", "users", fading=fading)["nmse"], theirs, atol=1e-6
        )
    table.assign(angle_rad=table["angle_rad"].mask(table.index == 5)).to_csv("x.csv")
    assert "1 reused" in run("x.csv", book)
    assert "angle_rad from bs 0 to user 2 is not a finite" in run(
        "x.csv", "fading=scattering", status=2
    )


def test_a_row_of_units_and_a_padded_title_are_passed_over(run):
    header, *rows = LONG.to_csv(index=False).splitlines()
    Path("units.csv").write_text("\n".join([header, "-,-,[dB]", *rows]))
    assert "3 BSs, 7 users" in run("units.csv")
    bare = (DATA / "layouts" / "bare.txt").read_text()
    Path("titled.txt").write_text(f"Our survey\t\t\n\t\t\n{bare}")
    said = run("titled.txt", LAYOUTS["bare.txt"])
    assert "received powers in dBm: 3 BSs, 7 users" in said


@pytest.mark.parametrize("column", ["bs", "user"])
def test_a_stray_word_among_numbered_labels_is_refused(run, column):
    table = LONG.astype({column: str})
    table.loc[4, column] = "#REF!"
    table.to_csv("stray.csv", index=False)
    assert f"row 6: the {column} '#REF!'" in run("stray.csv", status=2)
