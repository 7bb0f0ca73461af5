"""What only looks like gains is named, and true gains get no warning."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io

import pilotcore
import pipeline
from pipeline.errors import InputError
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.reading import read_gains
from pipeline.gains.review import review

RNG = np.random.default_rng(0)
GAIN_DB = RNG.normal(-112, 9, (5, 7))  # [bs, user]
GAIN = 10 ** (GAIN_DB / 10)
MATRIX = {"axes": ("bs", "user")}
UNITS = {
    "db": lambda gain: 10 * np.log10(gain),
    "linear": lambda gain: gain,
    "path_loss_db": lambda gain: -10 * np.log10(gain),
    "dbm": lambda gain: 10 * np.log10(gain) + 30,
    "watts": lambda gain: gain,
    "over_noise_db": lambda gain: 10 * np.log10(gain) + 96,
    "over_noise": lambda gain: gain * 10**9.6,
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def said(content, name="x", **keys):
    """The error or the warnings for a table, or for an array of this name."""
    if isinstance(content, pd.DataFrame):
        content.to_csv(path := "x.csv", index=False)
    else:
        np.savez(path := "x.npz", **{name: content})
    settings = GainsFile(path, **keys)
    try:
        return " ".join(review(read_gains(settings), settings.unit, -96, 200)[1:])
    except InputError as error:
        return f"error: {error}"


@pytest.mark.parametrize("unit", UNITS)
def test_drawn_networks_get_no_warning_and_their_unit_is_offered(unit):
    keys = {"unit": unit, "sent_dbm": 30 if unit in ("dbm", "watts") else None}
    for seed in range(5):
        network = pilotcore.draw_network(4, 4, rng=seed)
        assert not said(UNITS[unit](network.gain), **keys)
        assert not said(UNITS[unit](network.link_gain), **keys, **MATRIX)
        assert f"network.unit={unit} " in said(UNITS[unit](network.link_gain))


def test_linear_gains_over_the_noise_score_as_the_gains_do(compute):
    gain = np.where(GAIN_DB < -125, 0, GAIN)
    run = ("run", "network=file", "network.axes=[bs,user]", "noise_dbm=-90", "designs=[greedy]")
    for unit, values in (("linear", gain), ("over_noise", gain / 1e-9)):
        np.save(f"{unit}.npy", values)
        compute(*run, f"network.path={unit}.npy", f"network.unit={unit}", f"out={unit}")
    assert np.allclose(*(pipeline.load(out, "users")["se"] for out in ("linear", "over_noise")))


@pytest.mark.parametrize("scale", [0.01, 1, 30, 300])
@pytest.mark.parametrize("unit", ["over_noise_db", "linear", "path_loss_db"])
def test_linear_gains_over_the_noise_are_known_in_another_unit(unit, scale):
    assert "network.unit=over_noise " in said(GAIN * 10**9.6 * scale, unit=unit, **MATRIX)


@pytest.mark.parametrize("decibels", [GAIN_DB + 96, GAIN_DB + 145])
def test_decibels_are_not_taken_for_linear_gains_over_the_noise(decibels):
    assert "network.unit=over_noise_db" in said(decibels, unit="over_noise", **MATRIX)


@pytest.mark.parametrize("scale", [1, 1e-6])
@pytest.mark.parametrize("keys", [{"unit": "over_noise_db"}, {"unit": "dbm", "sent_dbm": 20}])
def test_real_and_imaginary_parts_get_a_warning(keys, scale):
    parts = np.random.default_rng(1).normal(0, scale, (6, 12))
    assert said(parts, **keys, **MATRIX).startswith("warning: the gains vary by only")


@pytest.mark.parametrize("correlation", [0, 0.6, 0.6j])
@pytest.mark.parametrize("axes", [(), ("drop", "bs", "user", "user")])
def test_covariances_are_refused(correlation, axes):
    upper = np.triu(correlation ** abs(np.subtract.outer(range(4), range(4))), 1)
    covariances = np.multiply.outer(GAIN, np.eye(4) + upper + upper.conj().T)
    for array in (covariances, covariances.T):
        message = said(array, unit="linear", axes=axes)
        assert message.startswith("error")
        assert "trace/M" in message
    assert "trace/M" in said(covariances[0].T, unit="linear")


def test_a_symmetric_network_is_no_covariance():
    by_cell = np.multiply.outer(1e-12 + 1e-11 * np.eye(3), np.ones(4))
    assert not said(by_cell, unit="linear")
    assert not said(np.array([by_cell, 2 * by_cell]), unit="linear")
    unequal = by_cell * [1, 0.5, 0.2, 0.1]
    assert "network.axes" in said(unequal, unit="linear")
    assert not said(unequal, unit="linear", axes=("bs", "cell", "user"))


def test_gains_over_the_noise_may_vary_little():
    for values in (np.random.default_rng(0).normal(20, 2, (4, 8)), 5 + 5 * np.eye(4, 8)):
        assert "look" not in said(values, unit="over_noise_db", **MATRIX)


def test_paths_are_not_taken_for_users_in_silence():
    paths = GAIN.reshape(5, 1, 1, 7)
    with h5py.File("x.h5", "w") as file:
        file["path_gain"] = file["a"] = paths
    with pytest.raises(InputError, match=r"network\.axes.*sum"):
        read_gains(GainsFile("x.h5", "linear", variable="path_gain"))
    assert "network.axes" in read_gains(GainsFile("x.h5", "linear", variable="a")).doubts[0]
    assert not said(paths, unit="linear")  # NumPy's array by cell
    assert not said(paths, "beta_array", unit="linear")
    assert said(paths, "path_gain", unit="linear").startswith("warning")
    assert not said(paths, "path_gain", unit="linear", axes=("drop", "bs", "cell", "user"))


@pytest.mark.parametrize("axes", [("bs", "user"), ("user", "bs")])
def test_paths_that_come_strongest_first_get_a_warning(axes):
    paths = -np.sort(-GAIN_DB)
    paths[1, 4:] = np.nan
    assert "paths" in said(paths, axes=axes)


@pytest.mark.parametrize(
    "name", ["P_RX_", "rx_power_", "Prx", "RxLev ", "received power ", "power"]
)
def test_received_powers_are_known_by_name(name):
    table = pd.DataFrame(GAIN_DB.T + 20).add_prefix(name)
    assert "network.unit=dbm network.sent_dbm" in said(table, columns=f"{name}*")
    assert not said(table, columns=f"{name}*", unit="dbm", sent_dbm=20)
    assert "network.unit=watts" in said(GAIN, name, unit="linear", **MATRIX)
    assert not said(GAIN_DB, f"{name}gain", **MATRIX)


@pytest.mark.parametrize(("unit", "hot"), [("watts", 40.5), ("dbm", 44.5)])
def test_one_value_above_the_sent_power_is_not_blamed_on_the_unit(unit, hot):
    values = UNITS[unit](GAIN).copy()
    values[2, 3] = hot
    message = said(values, unit=unit, sent_dbm=44, **MATRIX)
    assert "1 of 35 values" in message
    assert "network.unit" not in message
    assert f"network.unit={unit}" in said(values)
    assert not said(values, unit=unit, sent_dbm=44, missing=hot, **MATRIX)


@pytest.mark.parametrize("times", [[0, 0.5, 1], [0]])
def test_a_trace_of_one_cell_gets_the_advice_of_two_cells(times):
    rows = [(time, 1, 0, user, -90 - 7 * user - time) for time in times for user in (3, 4, 5)]
    trace = pd.DataFrame(rows, columns=["Time", "CellId", "BwpId", "IMSI", "pathLoss(dB)"])
    advice = "set network.bs_column=CellId network.user_column=IMSI"
    assert said(trace).endswith(advice + " network.drop_column=Time" * (len(times) > 1))
    assert "bs_column=Time" not in said(trace.drop(columns="CellId"))


def test_a_blank_is_no_link_unless_the_table_names_cells():
    table = pd.DataFrame({"bs": [0, 1, 0, 1], "user": [0, 0, 1, 1]})
    table["gain_db"] = [np.nan, -110, -100, -120]
    assert not said(table)
    assert np.isneginf(read_gains(GainsFile("x.csv")).values).sum() == 1
    assert "row 2" in said(table.assign(cell=[1, 1, 0, 0]))


def test_a_sparse_table_is_refused_for_its_pairs():
    users = np.arange(140_000)
    message = said(pd.DataFrame({"bs": users % 1000, "user": users, "gain_db": -100}))
    assert "1,000 BSs and 140,000 users" in message
    assert "drop" not in message


def test_matlabs_covariances_are_refused_before_their_axes_are_asked_for(refusal):
    io.savemat("x.mat", {"R": np.multiply.outer(np.eye(4), GAIN)})
    assert "trace/M" in refusal("run", "network=file", "network.path=x.mat")


def test_a_long_table_of_paths_is_told_to_sum_them():
    rows = [(bs, user, path, -100.0 - path) for bs in (0, 1) for user in (0, 1) for path in (0, 1)]
    message = said(pd.DataFrame(rows, columns=["bs", "user", "path", "gain_db"]))
    assert "sum" in message
    assert "drop_column" not in message
