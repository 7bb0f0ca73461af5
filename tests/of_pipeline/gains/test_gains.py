"""Users' gains files."""

import itertools
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io
from support import DATA, assert_same_results, table

import pipeline
from pipeline.errors import InputError
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.reading import read_gains

GAIN_DB = np.random.default_rng(0).uniform(-140, -90, (2, 3, 3, 11)).round(3)
GAIN_DB[1, 0, 2, 5] = -np.inf
LINKS = pd.DataFrame(
    [(*place, GAIN_DB[place]) for place in itertools.product(*map(range, GAIN_DB.shape))],
    columns=["drop", "bs", "cell", "user", "gain_db"],
)
CLEAN = LINKS.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = LINKS.to_csv(index=False, sep=";", decimal=",")
SITES = {0: "Église", 1: "Église 2", 2: "Église 10"}
NAMED = LINKS.assign(
    bs=LINKS["bs"].map(SITES),
    cell=LINKS["cell"].map(SITES),
    user=[f"ue{11 * cell + user}" for cell, user in zip(LINKS["cell"], LINKS["user"], strict=True)],
)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, unit="db", variable="", axes=()):
    """As [drop, bs, cell, user]."""
    gains = read_gains(GainsFile(str(path), unit, variable=variable, axes=axes))
    return gains.values.reshape(len(gains.values), *gains.loads.shape, -1).swapaxes(0, 1)


def saved(content, name="gains.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def lines(*rows):
    return "\n".join(rows) + "\n"


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": NAMED.to_csv(index=False).replace("-", "–").encode("cp1252"),
    "semicolons and decimal commas": GERMAN,
    "quoted decimal commas": LINKS.to_csv(index=False, decimal=","),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("-1", "－１").replace(".", "．"),
    "title": lines("Campus survey, 2026", "", "sep=,", HEADER, *ROWS),
    "blank rows": lines(HEADER, "", *ROWS[:5], ",,,,", " ", *ROWS[5:], ""),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "extra columns": LINKS.assign(note='a, "b"').iloc[:, ::-1].to_csv(),
    "any row order": NAMED.sample(frac=1, random_state=0).to_csv(index=False),
    "other headers": lines("DROP, BS ,Cell ID,User,Gain (dB)", *ROWS),
    "two spellings": NAMED.to_csv().replace("É", "é", 1),
    "no row for no link": LINKS[np.isfinite(LINKS["gain_db"])].to_csv(index=False),
    "indices from 1": (LINKS + np.array([1, 1, 1, 1, 0])).to_csv(index=False),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_as_people_save_it(form):
    assert np.array_equal(read(saved(SAVED_AS[form])), GAIN_DB)


def test_parquet():
    NAMED.astype({"bs": "category"}).sample(frac=1, random_state=0).to_parquet("gains.parquet")
    assert np.array_equal(read("gains.parquet"), GAIN_DB)


@pytest.mark.parametrize("array", [GAIN_DB, GAIN_DB[0], GAIN_DB[0, :1, :1]], ids=np.shape)
def test_numpy_and_matlab_arrays(array):
    np.save("a.npy", np.asfortranarray(array))
    np.savez_compressed("a.npz", anything=array, carrier=3.5e9, note="text")
    io.savemat("a.mat", {"gainOverNoise": array.T, "carrier": 3.5e9, "note": "text"})
    with h5py.File("v73.mat", "w", userblock_size=512) as content:
        content.create_dataset("beta", data=array).attrs["MATLAB_class"] = np.bytes_("double")
    for name in ("a.npy", "a.npz", "a.mat", "v73.mat"):
        assert np.array_equal(read(name), array.reshape(-1, *array.shape[-3:])), name


def test_keys_choose_the_variable_the_axes_and_the_unit(compute):
    np.save("plain.npy", GAIN_DB)
    np.savez("odd.npz", loss=-GAIN_DB.transpose(3, 1, 0, 2), linear=10 ** (GAIN_DB / 10))
    common = ("run", "network=file", "designs=[orthogonal]")
    compute(*common, "network.path=plain.npy", "out=plain")
    loss = (
        "network.variable=loss",
        "network.unit=path_loss_db",
        "network.axes=[user,bs,drop,cell]",
    )
    compute(*common, "network.path=odd.npz", *loss, "out=loss")
    compute(*common, "network.path=odd.npz", "network.variable=linear", "network.unit=linear")
    for folder in ("loss", "results"):
        assert np.allclose(table(folder, "users")["se"], table("plain", "users")["se"], rtol=1e-12)


WRONG = {
    "repeated link": (lines(HEADER, *ROWS, ROWS[3]), "row 200 repeats row 5"),
    "no drop column": (LINKS.drop(columns="drop").to_csv(index=False), "column named drop"),
    "NaN": (lines(HEADER, "0,0,0,0,NaN", *ROWS[1:]), "row 2: the value nan is not a number"),
    "empty gain": (lines(HEADER, "0,0,0,0,", *ROWS[1:]), "row 2: the value nan is not a number"),
    "text": (lines(HEADER, *ROWS[:9], "0,0,0,9,#REF!", *ROWS[10:]), "row 11: the gain '#REF!'"),
    "no bs column": (LINKS.drop(columns="bs").to_csv(index=False), "lacks the column bs"),
    "no gains": (LINKS.drop(columns="gain_db").to_csv(index=False), "lacks the column gain_db"),
    "received powers": (
        CLEAN.replace("gain_db", "RSRP (dBm)"),
        "network.unit=dbm network.sent_dbm",
    ),
    "linear": (LINKS.assign(gain_db=10 ** (LINKS["gain_db"] / 10)).to_csv(), "row 2.*unit=linear"),
    "path losses": (CLEAN.replace("-", ""), "row 2.*unit=path_loss_db"),
    "one positive": (lines(HEADER, *ROWS[:-1], "1,2,2,10,inf"), "row 199: the value inf"),
    "bare decimal commas": (GERMAN.replace(";", ","), "row 2 has more fields"),
    "cut short": (CLEAN[: CLEAN.rindex(",") - 3], "row 199 has 3 of 5 fields"),
    "stray cell": (lines(HEADER, *ROWS[:-1], "1,2,7,10,-99"), "row 199: cell 7 has no bs"),
    "no header": (lines(*ROWS), "add that header"),
    "no rows": (lines(HEADER), "no rows"),
    "empty": ("", "add that header"),
    "workbook": (b"PK\x03\x04", "save it as CSV"),
}


@pytest.mark.parametrize("flaw", WRONG)
def test_a_wrong_table_gets_its_file_row_and_cause(flaw):
    content, message = WRONG[flaw]
    with pytest.raises(InputError, match=rf"^gains\.csv: .*{message}"):
        read(saved(content))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": GAIN_DB, "b": GAIN_DB}, "name one in network.variable"),
        ({"a": GAIN_DB[0].T}, "give the order of its axes"),
        ({"a": GAIN_DB[0, 0]}, r"network.axes=\[bs,user\]"),
        ({"a": GAIN_DB[0, 0, 0]}, "needs the axes bs and user"),
        ({"a": GAIN_DB[0] + 0j}, "not real"),
        ({"a": np.where(-np.inf == GAIN_DB, np.nan, GAIN_DB)}, "drop 1, bs 0, cell 2, user 5"),
        ({"a": np.full((1100, 1100, 1), -100.0)}, "C=1100"),
    ],
)
def test_a_wrong_array(arrays, message):
    np.savez("a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read("a.npz")


class LeavesAMark:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    np.save("a.npy", np.array([LeavesAMark()]))
    np.savez("a.npz", a=np.array([LeavesAMark()]))
    for name in ("a.npy", "a.npz", saved(pickle.dumps(LeavesAMark()), "b.npy")):
        with pytest.raises(InputError):
            read(name)
    assert not Path("unpickled").exists()


def test_huge_files_are_refused_before_they_are_read():
    with Path("huge.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 100, 100, 40)}
        np.lib.format.write_array_header_1_0(stream, header)
    with Path("huge.csv").open("wb") as stream:
        stream.truncate(2**30 + 1)
    for name in ("huge.npy", "huge.csv"):
        with pytest.raises(InputError, match="split it by drops"):
            read(name)


def test_settings_must_not_contradict_the_file(refusal):
    common = ("run", "network=file", f"network.path={saved(CLEAN)}")
    assert "gains.csv: the file has C=3, not 4" in refusal(*common, "C=4")
    assert "gains.csv: the file has N=11, not 12" in refusal(*common, "N=12")
    assert "the file has K=33 users that a BS hears, not 40" in refusal(*common, "K=40")
    assert "the file has no angles" in refusal(*common, "fading=scattering")
    assert "drops=3 is more than the 2" in refusal(*common, "drops=3")
    assert "no such file" in refusal("run", "network=file", "network.path=gone.csv")


def test_rows_trace_back_to_the_files_labels(compute):
    name = saved(NAMED.to_csv(index=False), "mesures d'été (1).csv")
    compute("run", "network=file", f"network.path={name}", "designs=[orthogonal]")
    users = pipeline.load("results", "users")
    own = NAMED.query("bs == cell")
    assert (
        users[["cell_label", "user_label"]].to_numpy().tolist()
        == own[["cell", "user"]].to_numpy().tolist()
    )
    assert np.allclose(users["gain_db"], own["gain_db"])
    assert pipeline.load()["drop_label"].tolist() == ["0", "1"]


def test_a_file_counts_by_its_content(command):
    def run(content, name, *more):
        return command("run", "network=file", f"network.path={saved(content, name)}", *more).err

    run(CLEAN, "a.csv")
    assert "4 reused" in run(GERMAN, "b.csv")
    run(GERMAN, "b.csv", "out=german")
    assert_same_results("results", "german", ignoring=["network.path"])
    assert " 0 reused" in run(lines(HEADER, "0,0,0,0,-100", *ROWS[1:]), "a.csv")
    assert command("summary").out.count("network.digest=") == 2


def test_the_textbooks_se_through_the_whole_pipeline(compute):
    path = DATA / "textbook_4x3_gains.csv"
    book = ("tau=3", "M=64", "pilot_power_mw=100", "data_power_mw=100", "noise_dbm=-94")
    compute("run", "network=file", f"network.path={path}", *book, "orthogonal.assignment=same")
    se = pipeline.load("results", "users", design="orthogonal")["se"]
    assert np.abs(se - pd.read_csv(DATA / "textbook_4x3_se.csv")["se"]).max() < 1e-10
