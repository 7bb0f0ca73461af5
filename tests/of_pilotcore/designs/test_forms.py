"""What a design may return."""

import numpy as np
import pytest

from pilotcore import Design, design_pilots, draw_network, nmse

NETWORK = draw_network(3, total_users=5, rng=0)
INDICES = np.array([0, 1, 2, 0, 1])
PILOTS = np.eye(3)[:, INDICES] * 600**0.5


def run(returned, network=NETWORK, tau=3):
    return design_pilots(lambda *_: returned, network, tau).pilots


@pytest.mark.parametrize("wrap", [lambda value: value, Design])
@pytest.mark.parametrize(
    "returned",
    [INDICES, INDICES.tolist(), INDICES.astype(np.uint8), PILOTS, NETWORK.by_cell(PILOTS)],
)
def test_every_form_gives_the_closed_form_error(returned, wrap):
    snr = 600 * NETWORK.link_snr[NETWORK.cell_of]
    expected = 1 - snr.diagonal() / (1 + (snr * (INDICES[:, None] == INDICES)).sum(axis=1))
    assert np.allclose(nmse(NETWORK, run(wrap(returned)))[NETWORK.present], expected)


@pytest.mark.parametrize(
    ("returned", "hint"),
    [
        (INDICES + 1, "if they count from 1"),
        (INDICES - 1, "index -1 is out of range"),
        (INDICES * 2, "index 4 is out of range"),
        (INDICES * 1.0, "astype"),
        (INDICES > 0, "booleans"),
        (PILOTS > 0, "booleans"),
        (INDICES[:, None], "ravel"),
        (INDICES[:4], r"not \(4,\)"),
        (NETWORK.padded(INDICES), r"indices\[network.present\]"),
        (PILOTS.T, "transpose"),
        ((PILOTS, INDICES), "not tuple"),
        (dict(enumerate(INDICES)), "not dict"),
    ],
)
def test_any_other_gets_the_accepted_forms_and_a_hint(returned, hint):
    with pytest.raises(ValueError, match=rf"\(5,\) from 0 to 2.*\(3, 5\).*\(3, 3, \d\).*{hint}"):
        run(returned)


def test_shapes_that_fit_two_forms():
    square = np.eye(5)[:, INDICES] * 1000**0.5
    assert np.array_equal(NETWORK.side_by_side(run(square, tau=5)), square)
    with pytest.raises(ValueError, match="transpose"):
        run(square.T, tau=5)
    with pytest.raises(ValueError, match="if they are pilots"):
        run([[0, 0]], draw_network(1, 2), tau=1)


def test_pilots_of_unit_norm_get_a_warning():
    with pytest.warns(UserWarning, match="unit norm"):
        run(np.eye(3)[:, INDICES])
