"""A file gives its own gains or a question, and the advice leads to the right reading."""

import gzip
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io

from pipeline.errors import InputError
from pipeline.gains import content, from_array
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.reading import read_gains
from pipeline.gains.review import review

GAIN = -np.array(  # [user, bs], in dB
    [
        *([101, 118, 123], [105, 114, 127], [98, 121, 116], [109, 120, 125]),
        *([119, 103, 122], [124, 107, 115], [126, 117, 100], [120, 128, 106]),
    ]
)
DBM, LINEAR, ODD = GAIN + 30, 10 ** (GAIN / 10), np.arange(24).reshape(8, 3) * 7 % 11
USER, BS = np.indices(GAIN.shape).reshape(2, -1)
UNHEARD = np.isin(np.arange(24).reshape(8, 3), [5, 15, 22])
HEARD = np.where(UNHEARD, -np.inf, GAIN)
TWO_DROPS = np.vstack([GAIN, GAIN - 1])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def offers(message):
    """Yields each question of a message as its readings, and each reading as its keys."""
    for sentence in re.split(r"\. (?=[A-Z])", message):
        if "set " in sentence:
            readings = []
            for reading in sentence.partition("set ")[2].split("; or "):
                words = [word for word in shlex.split(reading) if re.match(r"network\.\w+=", word)]
                readings.append(dict(word[8:].rstrip(".").split("=", 1) for word in words))
            yield readings


def follow(path, known):
    """Takes a lone reading on trust, and among several the one that the file's owner knows."""
    keys = {}
    for _ in range(6):
        gains, typed = None, dict(keys)
        for key, kind in {"missing": float, "header_row": int, "sent_dbm": lambda _: 30}.items():
            typed |= {key: kind(keys[key])} if key in keys else {}
        typed["axes"] = re.findall(r"\w+", keys.get("axes", ""))
        try:
            gains = read_gains(settings := GainsFile(str(path), **typed))
            said = review(gains, settings.unit, -96, 200)[1:]
        except InputError as error:
            said = [str(error)]
        before = dict(keys)
        for readings in (readings for line in said for readings in offers(line)):
            known_readings = [
                reading for reading in readings if set(reading.values()) & {*known, "db"}
            ]
            known_readings.sort(
                key=lambda reading: -len(set(reading.items()) & _pairs(reading, known))
            )
            assert known_readings or len(readings) == 1, said
            keys |= (known_readings or readings)[0]
        if gains and keys == before:
            return gains
        assert keys != before, said
    raise AssertionError(f"the advice goes in circles: {said}")


def _pairs(reading, known):
    return {(key, value) for key, value in reading.items() if {value, f"{key}={value}"} & {*known}}


def assert_holds(gains, expected_db):
    """Users may come in any order, and BSs come in the file's."""
    values = -gains.values if gains.unit == "path_loss_db" else gains.values
    with np.errstate(divide="ignore"):
        found = 10 * np.log10(values) if gains.unit == "linear" else values
    assert sorted(found.T.round(6).tolist()) == sorted(np.round(expected_db, 6).tolist())


def wide(**families):
    """A pattern such as `AP{}` names a family's columns."""
    columns = {}
    for pattern, values in families.items():
        if np.ndim(values) == 2:
            columns |= {pattern.format(at + 1): column for at, column in enumerate(values.T)}
        else:
            columns[pattern] = values
    return pd.DataFrame(columns)


def csv(columns, **options):
    return wide(**columns).to_csv(**{"index": False} | options)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("scene/gain_db", data=GAIN.T, compression="gzip")
        file["scene/positions"] = ODD


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["a survey"]}).to_excel(book, sheet_name="About")
        wide(**{"AP{}": GAIN}).to_excel(
            book, sheet_name="Floor 1", startrow=2, startcol=1, index=False
        )


def parquet_folder(path):
    links = {"bs": np.tile(BS, 2), "user": np.tile(USER, 2), "gain_db": TWO_DROPS.ravel()}
    wide(**links, drop=np.repeat([0, 1], 24)).to_parquet(path, partition_cols=["drop"])


def with_copies(path):
    for name in ("part.parquet", "_temporary/0/part.parquet", ".ipynb_checkpoints/part.parquet"):
        Path(path, name).parent.mkdir(parents=True, exist_ok=True)
        wide(**{"AP{}": GAIN}).to_parquet(Path(path, name))


def packed(path):
    with h5py.File(path, "w") as file:
        file["gain"] = np.where(UNHEARD, -999, 2 * (GAIN + 100)).astype("i2").T
        file["gain"].attrs.update(scale_factor=[0.5], add_offset=[-100.0], _FillValue=[-999])


def groups(path):
    with h5py.File(path, "w") as file:
        file["drop2/gains"], file["drop10/gains"] = GAIN.T, GAIN.T - 1


def file_for_each_drop(path):
    Path(path).mkdir()
    for drop in range(2):
        wide(**{"AP{}": GAIN - drop}).to_parquet(f"{path}/drop{drop}.parquet")


PLAIN = csv({"user": list("abcdefgh"), "AP{}": GAIN})
LINKS = csv({"bs": BS, "user": USER, "gain_db": GAIN.ravel()})
TRACE = {
    "Time(sec)": np.repeat([0, 0.01], 24),
    "CellId": np.tile(BS, 2) + 1,
    "BwpId": 0,
    "IMSI": np.tile(USER, 2),
    "pathLoss(dB)": TWO_DROPS.ravel(),
}
# Its text or how to save it; what its owner knows; and the gains, where they are not GAIN.
FILES = {
    "plain.csv": (PLAIN, ""),
    "room.txt": (
        csv({"{}": DBM, "room": USER[::3] // 3 + 1}, sep="\t", header=False),
        "[user,bs] dbm",
    ),
    "coordinates.csv": (
        csv({"{}": DBM, "x": USER[::3] * 1.5, "y": 4.5}, header=False),
        "[user,bs] dbm",
    ),
    "named_rows.csv": (PLAIN.partition("\n")[2], "[user,bs]"),
    "quality.csv": (csv({"gNB{}_RSRP": DBM, "gNB{}_RSRQ": -10 - ODD}), ""),
    "distances.csv": (csv({"dist_bs{}": 60 + 20 * ODD, "pathloss_bs{}": -GAIN}), ""),
    "ranging.csv": (csv({"X": 1, "AP{} RTT(mm)": 5000 + ODD, "AP{} RSS[dBm]": DBM}), ""),
    "trace.txt": (csv(TRACE, sep="\t"), "", TWO_DROPS),
    "cells.csv": (csv({"ue_id": USER, "cell_id": BS, "rsrp_dbm": DBM.ravel()}), ""),
    "ends.csv": (csv({"tx": BS, "rx": USER, "path_gain_db": GAIN.ravel()}), "tx bs_column=tx"),
    "grid.csv": (
        csv({"tx_id": BS, "x": USER // 4, "y": USER % 4 - 1.5, "path_gain_db": GAIN.ravel()}),
        "",
    ),
    "scans.csv": (csv({"timestamp": USER, "BSSID": BS, "MHz": 2412, "level": GAIN.ravel()}), ""),
    "repeated.csv": (
        csv(
            {
                "run": TRACE["Time(sec)"],
                "bs": TRACE["CellId"],
                "ue": TRACE["IMSI"],
                "gain": TWO_DROPS.ravel(),
            }
        ),
        "",
        TWO_DROPS,
    ),
    "rivals.csv": (
        csv({"bs": BS, "ue": USER, "gain": GAIN.ravel() + 5, "path_gain": GAIN.ravel()}),
        "path_gain",
    ),
    "dashes.csv": (PLAIN.replace("\n", "\n,-,-,-\n", 1), ""),
    "savetxt.txt": ("# " + LINKS.replace(",", " "), ""),
    "ragged.csv": (PLAIN.replace("-127\n", "-127,,\n# a remark\n"), ""),
    "bare_links.csv": (LINKS.partition("\n")[2], "1 bs_column=1"),
    "zeros.csv": (csv({"AP{}": np.where(UNHEARD, 0, DBM)}), "0 dbm", HEARD),
    "floor.csv": (csv({"AP{}": np.where(UNHEARD, -200, DBM)}), "-200 dbm", HEARD),
    "android.csv": (csv({"AP{}": np.where(UNHEARD, 2**31 - 1, GAIN)}), "2147483647", HEARD),
    "offset.csv": (
        csv(
            {
                "": "",
                " ": "",
                "x": 60 + 9 * ODD[:, 0],
                "Loss A": -GAIN[:, 0],
                "Loss B": -GAIN[:, 1],
                "Loss C": -GAIN[:, 2],
            }
        ),
        "",
    ),
    "titled.csv": ("AP1 survey\n" + PLAIN, ""),
    "pci.csv": (pd.DataFrame(-GAIN, columns=[101, 205, 307]).to_csv(), "[user,bs]"),
    "pci_alone.csv": (pd.DataFrame(GAIN, columns=[101, 205, 307]).to_csv(index=False), "1"),
    "total.csv": (PLAIN + "Mean,-112.75,-116,-116.75\nMax,-98,-103,-100\n", ""),
    "comment.csv": (LINKS + "#north,2,-99\n", ""),
    "bs_rows.csv": (
        csv({"drop": [0, 0, 0, 1, 1, 1], "UE{}": np.vstack([GAIN.T, GAIN.T - 1])}),
        "",
        TWO_DROPS,
    ),
    "antenna.csv": (
        csv({"bs": BS, "user": USER, "Gain (dB)": -ODD.ravel(), "Path loss (dB)": -GAIN.ravel()}),
        "",
    ),
    "rssi_survey.csv": (csv({"AP{}": DBM}), ""),
    "angles.npz": (lambda path: np.savez(path, gain_db=GAIN.T, angle_rad=ODD.T / 9), "[bs,user]"),
    "struct.mat": (
        lambda path: io.savemat(
            path,
            {"sim": {"beta": LINEAR.T, "K": 8}, "APpos": ODD[:3, :2] / 11},
            do_compression=True,
        ),
        "[bs,user] linear",
    ),
    "two.mat": (
        lambda path: io.savemat(path, {"beta": LINEAR.T, "Phi": ODD.T}),
        "beta [bs,user] linear",
    ),
    "scene.h5": (hdf5, "[bs,user]"),
    "map.npy": (lambda path: np.save(path, LINEAR.T.reshape(3, 4, 2)), "[bs,user,user] linear"),
    "watts.npz": (lambda path: np.savez(path, rss=LINEAR.T), "[bs,user] watts"),
    "book.xlsx": (workbook, "'Floor 1'"),
    "parts": (parquet_folder, "", TWO_DROPS),
    "numbered_title.csv": (
        "Floor,3,,\n" + csv({"a": 0.5, "{}": HEARD}, header=False).replace("0.5", "u"),
        "[user,bs]",
        HEARD,
    ),
    "files": (file_for_each_drop, "", TWO_DROPS),
    "snapshots.csv": (
        csv({"take": np.repeat([0, 1], 8), "user": [*range(8)] * 2, "AP{}": TWO_DROPS}),
        "",
        TWO_DROPS,
    ),
    "times.csv": (csv({"AP{}": TWO_DROPS, "Time": np.repeat([0, 1], 8)}), "", TWO_DROPS),
    "bands.csv": (csv({"AP{}_2.4GHz": GAIN, "AP{}_5GHz": GAIN - 8}), "AP*_2.4GHz"),
    "library.csv": (csv({"AP{}": GAIN[:, :2], "Library": GAIN[:, 2]}), "1-3"),
    "noise.csv": (csv({"bs{}": GAIN, "bs1_noise": -104}), "1-3"),
    "merged.csv": (
        "RSRP,,,SINR,,\n" + csv({"AP{}": DBM, "ap{}": GAIN + 110}).replace("ap", "AP"),
        "",
    ),
    "insite.p2m": (
        "# Receivers\n# " + csv({"X(m)": 60 + 9 * ODD[:, 0], "PL{}": -GAIN}, sep=" "),
        "2",
    ),
    "groups.h5": (groups, "drop*.gains [drop,bs,user]", TWO_DROPS),
    "cube.npy": (
        lambda path: np.save(path, [GAIN.T, GAIN.T - 1, GAIN.T - 2]),
        "[drop,bs,user]",
        np.vstack([TWO_DROPS, GAIN - 2]),
    ),
    "unit_row.csv": (csv({"AP{}": DBM}).replace("\n", "\ndBm,dBm,dBm\n", 1), ""),
    "suffix.csv": (csv({"AP{}": np.char.add(DBM.astype(str), " dBm")}), ""),
    "extremes.csv": (PLAIN + "Min,-126,-128,-127\nMax,-98,-103,-100\n", ""),
    "mean_gain.csv": (PLAIN + "Mean gain,-113,-116,-117\n", ""),
    "max.csv": (PLAIN.replace("h,", "Max,"), ""),
    "colours.csv": (csv({"colour": ["blue", "#ff0000"] * 4, "AP{}": GAIN}) + "# end,,,\n", ""),
    "copies": (with_copies, ""),
    "packed.nc": (packed, "[bs,user]", HEARD),
    "notes.csv": (csv({"AP{}": GAIN, "note": 'a "b",\nc, d, e, f'}), ""),
    "sparse.csv": (
        PLAIN.partition("\n")[2].replace("-118,-123", ","),
        "[user,bs]",
        np.vstack([[-101, -np.inf, -np.inf], GAIN[1:]]),
    ),
}


def saved(name, source=None):
    source = FILES[name][0] if source is None else source
    if callable(source):
        source(name)
    else:
        Path(name).write_bytes(source if isinstance(source, bytes) else source.encode())
    return name


@pytest.mark.parametrize("name", FILES)
def test_the_advice_leads_to_the_right_reading(name):
    _, known, expected, *_ = *FILES[name], GAIN
    gains = follow(saved(name), shlex.split(known))
    assert_holds(gains, expected)
    assert len(gains.loads) == len(expected) // 8


@pytest.mark.parametrize("seed", range(10))
def test_a_random_layout_gives_its_own_gains_or_a_question(seed):
    rng = np.random.default_rng(seed)
    for _ in range(12):
        gain = rng.uniform(-135, -90, (rng.integers(5, 12), rng.integers(2, 6))).round(
            rng.integers(3)
        )
        unit, values = [("db", gain), ("path_loss_db", -gain), ("linear", 10 ** (gain / 10))][
            rng.integers(3)
        ]
        layout = rng.choice(["long", "wide", "bare"])
        if layout == "long":
            user, bs = np.indices(gain.shape).reshape(2, -1)
            name = {"db": "path gain", "path_loss_db": "PL (dB)", "linear": "beta"}[unit]
            columns = {
                rng.choice(["bs", "AP ID", "cell_id"]): bs,
                rng.choice(["user", "IMSI"]): user,
            }
            columns[name] = values.ravel()
            others = {
                "Gain (dB)": -rng.integers(1, 20, gain.size),
                "distance": rng.uniform(30, 300, gain.size),
            }
        else:
            columns = {rng.choice(["AP{}", "rx{}", "level bs{} (x)"]): values}
            others = {"room": rng.integers(1, 4, len(gain)), "number": np.arange(len(gain)) + 1}
            others["x"] = rng.uniform(2, 20, len(gain))
            if layout == "wide":
                others["AP{} dist"] = rng.uniform(30, 300, gain.shape)
        columns |= {name: cells for name, cells in others.items() if rng.random() < 0.5}
        shuffled = {str(name): columns[name] for name in rng.permutation(list(columns))}
        text = csv(shuffled, sep=rng.choice([",", ";", "\t"]), header=layout != "bare")
        saved("x.csv", rng.choice(["", "AP1 survey\n", "# made in 2026\n\n"]) + text)
        # Its owner knows what the numbers are, and nothing of the layout but what a row is.
        assert_holds(follow("x.csv", [unit, "[user,bs]"]), gain)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("total.csv", "AP1, AP2, AP3, .*the user from user. Ignored row 10 and 1 more"),
        ("comment.csv", r"Ignored row 26 \(a comment\)"),
        ("extremes.csv", r"\(a summary: Min, Max\)"),
        ("titled.csv", "Ignored .*AP1 survey"),
        ("trace.txt", "the bs from CellId.*Ignored BwpId"),
        ("struct.mat", r"Took sim\.beta\. Ignored sim\.K, APpos"),
    ],
)
def test_it_says_what_it_took_and_passed_over(name, said):
    gains = follow(saved(name), shlex.split(FILES[name][1]))
    assert re.search(said, review(gains, "db", -96, 200)[0])


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("comment.csv", {"columns": "gian"}),
        ("comment.csv", {"columns": "a,b"}),
        ("comment.csv", {"bs_column": "site"}),
        ("plain.csv", {"drop_column": "time"}),
        ("plain.csv", {"columns": "2-9"}),
        ("plain.csv", {"variable": "beta"}),
        ("plain.csv", {"header_row": 50}),
        ("map.npy", {"columns": "1-3"}),
        ("book.xlsx", {"variable": "Floor 2"}),
        ("android.csv", {"missing": 2.14748e9}),
    ],
)
def test_a_key_that_matches_nothing_is_refused(name, keys):
    with pytest.raises(InputError, match=f"network.{next(iter(keys))}"):
        read_gains(GainsFile(saved(name), **keys))


@pytest.mark.parametrize(
    ("angles", "cause"), [(ODD / 9, r"has the shape \(8, 3\)"), (ODD.T * 9, "degrees")]
)
def test_wrong_angles_are_refused_where_they_count(refusal, compute, angles, cause):
    np.savez("x.npz", gain_db=GAIN.T, angle_rad=angles)
    common = ("run", "network=file", "network.path=x.npz", "network.axes=[bs,user]")
    assert re.search(cause, refusal(*common, "fading=scattering"))
    compute(*common, "designs=[orthogonal]")


def test_a_mean_under_any_label_is_pointed_out():
    gains = read_gains(GainsFile(saved("x.csv", PLAIN + "Mittel,-112.75,-116,-116.75\n")))
    assert "row 10 is the mean" in review(gains, "db", -96, 200)[1]


def test_watts_are_divided_by_the_power_sent():
    np.save("x.npy", LINEAR / 10)
    assert_holds(read_gains(GainsFile("x.npy", "watts", 20, axes=("user", "bs"))), GAIN)


def test_dbm_is_advised_only_where_it_is_not_set():
    saved("x.csv", csv({"AP{}": GAIN + 70}))
    for unit, sent_dbm in (("db", None), ("dbm", 0)):
        warning = review(read_gains(GainsFile("x.csv", unit, sent_dbm)), unit, -96, 200)[1]
        assert ("network.unit=dbm" in warning) == (unit == "db")


@pytest.mark.parametrize(
    ("name", "source", "said"),
    [
        ("x.mat", "# Created by Octave 8.4.0\n# name: beta\n", "Octave.*save -v7"),
        ("x.json", wide(**{"AP{}": GAIN}).to_json(indent=1), "JSON.*CSV"),
        ("x.csv.gz", gzip.compress(PLAIN.encode()), "compressed.*unpack"),
        ("x.bin", bytes(range(1, 256)), "binary data"),
    ],
    ids=["octave", "json", "gzip", "binary"],
)
def test_another_format_is_named(name, source, said):
    with pytest.raises(InputError, match=said):
        read_gains(GainsFile(saved(name, source)))


@pytest.mark.parametrize("name", ["book.xlsx", "parts", "scene.h5", "struct.mat", "watts.npz"])
def test_the_limit_on_numbers_covers_every_format(monkeypatch, name):
    monkeypatch.setattr(content, "MAX_LINKS", 20)
    with pytest.raises(InputError, match="split it by drops"):
        read_gains(GainsFile(saved(name), variable="Floor 1" if name == "book.xlsx" else ""))


def test_the_limit_on_bytes_holds_once_unpacked(monkeypatch):
    frame = pd.DataFrame({"AP1": np.full(2000, -99.0), "AP2": -98.0})
    frame.to_excel("x.xlsx", index=False)
    frame.assign(note="a" * 30).to_parquet("x.parquet", use_dictionary=False)
    io.savemat("x.mat", {"sim": {"beta": np.zeros((100, 100))}}, do_compression=True)
    for module, limit in (
        (content, "MAX_FILE_BYTES"),
        (from_array, "MAX_FILE_BYTES"),
        (content, "MAX_LINKS"),
    ):
        monkeypatch.setattr(module, limit, 50_000)
    for name in ("x.xlsx", "x.parquet", "x.mat"):
        assert Path(name).stat().st_size < 50_000
        with pytest.raises(InputError, match="split it by drops"):
            read_gains(GainsFile(name))


@pytest.mark.parametrize("column", [0, 2, 4])
@pytest.mark.parametrize("rows", [[2], [2, 3], [2, 5]])
def test_a_quote_never_swallows_rows(column, rows):
    frame = wide(**{"AP{}": GAIN}, user=range(8))
    frame.insert(column, "note", ["DITTO" if row in rows else "x" for row in range(8)])
    saved("x.csv", frame.to_csv(index=False).replace("DITTO", '"'))
    with pytest.raises(InputError, match="row 4 opens a quote"):
        read_gains(GainsFile("x.csv"))


def test_a_formula_without_a_value_is_no_missing_link():
    wide(**{"AP{}": GAIN}, AP4="=A2-3").to_excel("x.xlsx", index=False)
    with pytest.raises(InputError, match="cell D2 is a formula"):
        read_gains(GainsFile("x.xlsx"))
    wide(**{"AP{}": np.where(UNHEARD, np.nan, GAIN)}).to_excel("x.xlsx", index=False)
    assert_holds(read_gains(GainsFile("x.xlsx")), HEARD)


def said_of(name, source=None, **keys):
    settings = GainsFile(saved(name, source), **keys)
    try:
        return " ".join(review(read_gains(settings), settings.unit, -96, 200)[1:])
    except InputError as error:
        return str(error)


def test_a_row_that_may_be_no_data_is_pointed_out():
    assert "row 9: taken as data" in said_of("max.csv")
    assert "row 3 and 3 more: taken as data" in said_of("colours.csv")
    assert "row 10: the header comes again" in said_of("x.csv", PLAIN + PLAIN)
    assert "row 11 starts a second table" in said_of("x.csv", f"{PLAIN}\n28 GHz\n{PLAIN}")


def test_a_hint_at_received_powers_names_its_ground():
    assert "the file says dBm" in said_of("suffix.csv")
    assert "the file's name says rssi" in said_of("rssi_survey.csv")
    assert "network.unit=dbm" in said_of("zeros.csv", missing=0)
    assert "network.unit=dbm" in said_of("floor.csv", missing=-200)
    assert not said_of("android.csv", missing=2**31 - 1)


def test_a_choice_of_arrays_can_be_pasted_and_records_are_named():
    assert said_of("two.mat").endswith("set network.variable=beta; or network.variable=Phi")
    with h5py.File("x.h5", "w") as file:
        file["links"] = wide(bs=BS, user=USER, gain_db=GAIN.ravel()).to_records(index=False)
    with pytest.raises(InputError, match="a table of records as CSV"):
        read_gains(GainsFile("x.h5"))


@pytest.mark.parametrize(
    ("unit", "gains", "other"),
    [
        ("over_noise_db", GAIN + 110, np.arange(8) + 1),
        ("over_noise_db", GAIN + 110, [1, 2, 3, 1, 3, 2, 1, 1]),
        ("path_loss_db", -GAIN, 2 * np.arange(8) + 101),
        ("path_loss_db", -GAIN, 27.5 + 17 * ODD[:, 0]),
        ("db", GAIN, -107.1 - ODD[:, 0] / 200),
    ],
)
def test_a_bare_column_that_is_no_bs_is_pointed_out(unit, gains, other):
    keys, text = (
        {"unit": unit, "axes": ("user", "bs")},
        csv({"a": other, "{}": gains}, header=False),
    )
    assert re.search("column 1.*set network.columns=2-4", said_of("x.csv", text, **keys))
    assert "column" not in said_of("x.csv", text, columns="1-4", **keys)
    assert "column" not in said_of("x.csv", csv({"{}": gains}, header=False), **keys)


def test_the_first_advice_keeps_every_bs_and_nothing_else():
    text = csv({"aa:0{}": GAIN[:, :2], "0e:2f": GAIN[:, 2], "noise": -104})
    assert ": set network.columns=1-3;" in said_of("x.csv", text)
    assert "bs*" not in said_of("noise.csv")
    assert said_of("plain.csv", axes=("bs", "user")).endswith("set 'network.axes=[user,bs]'")


def test_bss_of_two_kinds_load_with_a_warning():
    saved("x.csv", csv({"AP{}": GAIN[:, :2], "gNB1": GAIN[:, 2]}))
    gains = read_gains(GainsFile("x.csv"))
    assert_holds(gains, GAIN)
    assert "network.columns=1-3 if all are" in gains.doubts[0]
