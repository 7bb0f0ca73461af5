"""What every design must do, and what each one promises."""

import itertools

import numpy as np
import pytest
from support import spread_network

import pilotcore
from pilotcore import Design, Network, StopReason, design_pilots, draw_network
from pilotcore.arrays import adjoint
from pilotcore.designs import BUILT_IN
from pilotcore.networks import geometry

VARIANTS = [(name, {}) for name in BUILT_IN if name != "file"] + [
    ("orthogonal", {"assignment": "same"}),
    ("orthogonal", {"assignment": "independent", "symmetric": False}),
    ("successive", {"start": "real"}),
    ("joint", {"objective": "se", "constraint": "per_user"}),
    ("joint", {"objective": "fair", "estimator": "despread"}),
    ("joint", {"objective": "se", "receiver": "zf"}),
    ("joint", {"objective": "fair", "receiver": "mmse"}),
]


def networks():
    """Yield networks and pilot lengths: of many sizes, with zero gains, and with unequal loads."""
    rng = np.random.default_rng(0)
    for cells, users, length in [(3, 5, 3), (3, 5, 5), (3, 5, 8), (1, 4, 2), (4, 1, 1), (2, 2, 5)]:
        yield draw_network(cells, users, rng=rng), length
        yield spread_network(cells, users, rng), length
    gain = draw_network(3, 3, rng=rng).gain.copy()
    gain[0, 0, 0] = gain[:, 1, 1] = gain[2] = 0
    yield from ((Network(gain, 1e-10), length) for length in (2, 4))
    yield from ((draw_network(6, rng=0, total_users=9), length) for length in (1, 2, 7))


@pytest.mark.parametrize(("name", "settings"), VARIANTS, ids=str)
def test_a_design_is_repeatable_and_within_its_limit_and_the_bounds(name, settings):
    for network, length in networks():
        result, again = (design_pilots(name, network, length, rng=1, **settings) for _ in "12")
        pilots, limit = result.pilots, 200 * length * (1 + 1e-9)
        assert pilots.shape == (network.cells, length, network.users)
        assert np.array_equal(pilots, again.pilots)
        assert (np.abs(pilots) ** 2).sum(axis=1).max() <= limit
        if result.constraint == "spectral":
            assert np.linalg.norm(pilots, 2, axis=(1, 2)).max() ** 2 <= limit
        nmse = pilotcore.nmse(network, pilots)
        least = pilotcore.nmse_bound(network, length, constraint=result.constraint)
        busy, present = network.loads > 0, network.present
        assert (np.nanmean(nmse[busy], axis=1) >= least[busy] * (1 - 1e-7)).all()
        assert not pilots.swapaxes(1, 2)[~present].any()
        for estimator in ("mmse", "despread"):
            se = pilotcore.uplink_se(network, pilots, estimator=estimator)[present]
            most = pilotcore.se_bound(network, length)[present]
            assert ((se >= 0) & (se <= most * (1 + 1e-7))).all()
        if result.stop_reason != StopReason.DIRECT:
            assert result.nmse_trace[-1] == pytest.approx(np.nanmean(nmse), rel=1e-6, abs=1e-7)
            assert result.step_trace[0] == 0


@pytest.mark.parametrize("length", [3, 5, 8])
def test_orthogonal_reuses_one_orthogonal_basis(length):
    def overlaps(**settings):
        pilots = design_pilots("orthogonal", draw_network(6, 5), length, rng=0, **settings).pilots
        return np.abs(adjoint(pilots)[:, None] @ pilots) / (200 * length)

    users = np.arange(5)
    in_a_cell = users[:, None] % length == users % length
    assert np.allclose(overlaps(assignment="same"), in_a_cell)
    permuted, independent = overlaps(), overlaps(assignment="independent")
    assert np.allclose(np.einsum("ccij->cij", permuted), in_a_cell)
    assert not np.allclose(permuted, in_a_cell)
    assert not np.allclose(np.einsum("ccij->cij", independent), in_a_cell)
    for overlap in (permuted, independent):
        assert np.allclose(overlap, overlap.round())
    assert not np.allclose(overlaps(symmetric=False)[0, 0], in_a_cell)


@pytest.mark.parametrize("name", ["fp", "matching", "joint"])
def test_nmse_never_rises(name):
    for network, length in networks():
        assert (np.diff(design_pilots(name, network, length, rng=2).nmse_trace) <= 1e-12).all()


@pytest.mark.parametrize("length", [2, 3, 5])
def test_an_fp_iteration_matches_plain_numpy(length):
    network, power = draw_network(3, 3, rng=4), 200 * length
    before, after = (
        design_pilots("fp", network, length, rng=0, max_iterations=count).pilots for count in (3, 4)
    )
    snr = network.snr
    received = np.einsum("ctn,bcn,csn->bts", before, snr, before.conj()) + np.eye(length)
    filters = np.linalg.solve(received, before) * network.own_snr[:, None] ** 0.5
    for cell, user in np.ndindex(3, 3):
        harm = np.einsum("b,btn,bsn->ts", snr[:, cell, user], filters, filters.conj())
        wanted = network.own_snr[cell, user] ** 0.5 * filters[cell, :, user]
        low, high = 0.0, 1.0
        for _ in range(80):
            middle = (low + high) / 2
            pilot = np.linalg.solve(harm + middle * np.eye(length), wanted)
            low, high = (middle, high) if np.vdot(pilot, pilot).real > power else (low, middle)
        assert np.allclose(after[cell, :, user], pilot, atol=1e-4)


def assignment_of(pilots):
    """Return each user's column of the Fourier basis: [cell, user]."""
    return np.abs(np.fft.ifft(pilots, axis=1)).argmax(axis=1)


@pytest.mark.parametrize(("cells", "users", "length"), [(2, 3, 3), (3, 2, 3), (3, 3, 3), (2, 3, 2)])
def test_matching_against_exhaustive_search(cells, users, length):
    if length >= users:
        choices = list(itertools.permutations(range(length), users))
    else:
        choices = list(itertools.product(range(length), repeat=users))
    excess = []
    for seed in range(8):
        network = draw_network(cells, users, rng=seed)

        def nmse(assignment, network=network):
            pilots = (200 * length) ** 0.5 * np.eye(length)[np.array(assignment)].swapaxes(1, 2)
            return pilotcore.nmse(network, pilots).mean()

        found = assignment_of(design_pilots("matching", network, length, rng=seed).pilots).tolist()
        excess.append(nmse(found) / min(map(nmse, itertools.product(choices, repeat=cells))) - 1)
        if length >= users:  # no cell can do better by itself
            for cell, choice in itertools.product(range(cells), choices):
                assert nmse([*found[:cell], choice, *found[cell + 1 :]]) >= nmse(found) - 1e-12
    assert np.median(excess) < 0.01
    assert max(excess) < (1e-9 if cells == 2 and length >= users else 0.1)


def test_smart_gives_the_least_interfered_pilot_to_the_weakest_user():
    for seed in range(10):
        network = draw_network(3, 4, rng=seed)
        assignment = assignment_of(design_pilots("smart", network, 4, rng=seed).pilots)
        # The last cell moved last, so no other has upset its order.
        loads = [(network.other_snr[2][assignment == pilot] ** 2).sum() for pilot in assignment[2]]
        assert np.array_equal(np.argsort(loads), np.argsort(network.own_snr[2]))


@pytest.mark.parametrize(
    ("shape", "cells", "groups"),
    [
        *(("square", cells, groups) for cells, groups in [(4, 2), (16, 2), (16, 4), (64, 2)]),
        *(("hex", cells, groups) for cells, groups in [(7, 7), (9, 3), (12, 3), (16, 4), (36, 3)]),
    ],
)
def test_reuse_keeps_neighbours_apart(shape, cells, groups):
    network = draw_network(cells, 2, shape=shape, rng=0)
    assignment = assignment_of(design_pilots("reuse", network, 2 * groups + 1).pilots)
    group = assignment[:, 0] // 2
    assert np.array_equal(assignment, 2 * group[:, None] + [0, 1])
    assert (np.bincount(group) == cells // groups).all()
    torus = geometry.wrap(shape, cells)
    neighbours = np.isclose(
        np.abs(geometry.displacements(torus.sites, torus.sites, torus.periods)), 1
    )
    assert not (neighbours & (group[:, None] == group)).any()


def test_without_positions_reuse_parts_the_cells_that_hear_each_other_most():
    gain = np.full((4, 4, 1), 1e-3) + np.eye(4)[:, :, None]
    gain[0, 2] = gain[3, 1] = 0.5
    (group,) = assignment_of(design_pilots("reuse", Network(gain, 1.0), 2).pilots).T
    assert group[0] != group[2]
    assert group[1] != group[3]


def test_greedy_takes_the_pilot_that_its_own_bs_hears_least():
    network = draw_network(20, rng=0, shape="cellfree", total_users=12)
    chosen = assignment_of(design_pilots("greedy", network, 3).pilots)[network.present]
    for user, bs in enumerate(network.cell_of):
        so_far = np.bincount(chosen[:user], network.link_gain[bs, :user], minlength=3)
        assert so_far[chosen[user]] == so_far.min()


def test_what_a_design_returns_for_an_empty_place_is_ignored():
    network = Network.from_links([[3, 1, 2], [1, 2, 1]], 1.0)

    def for_equal_loads(network, tau, power_limit, rng):
        assert network.gain.shape == network.snr.shape == (2, 2, 2)
        return np.where(network.own_snr > 0, 1.0, np.nan)[:, None, :].repeat(tau, axis=1)

    pilots = design_pilots(for_equal_loads, network, 2).pilots
    assert np.array_equal(pilots[:, 0], network.present)


def test_random_pilots_are_isotropic_and_at_full_power():
    pilots = design_pilots("random", draw_network(16, 250), 4, rng=0).pilots
    assert np.allclose((np.abs(pilots) ** 2).sum(axis=1), 800)
    assert np.allclose((pilots @ adjoint(pilots)).mean(axis=0) / 250, 200 * np.eye(4), atol=12)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (np.ones((2, 3, 4)), r"\(2, 4, 3\), not \(2, 3, 4\)"),
        (None, "not NoneType"),
        (np.full((2, 4, 3), np.nan), "finite"),
        (np.full((2, 4, 3), 20.0), "2 times the energy"),
        (Design(np.full((2, 4, 3), 10.0), constraint="spectral"), "spectral limit"),
        (Design(np.ones((2, 4, 3)), constraint="total"), "spectral, per_user"),
        (Design(np.ones((2, 4, 3)), nmse_trace=np.ones(3)), "same length"),
    ],
)
def test_what_a_design_returns_is_checked(returned, message):
    with pytest.raises(ValueError, match=message):
        design_pilots(lambda *_: returned, draw_network(2, 3), 4)
