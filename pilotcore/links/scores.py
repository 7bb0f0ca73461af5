"""The scores of one drop, as users call them. Pilots are [cell, symbol, user] or [symbol, user].

Scores are [cell, user], with NaN in the empty places of a network with unequal loads. `clusters`
and `power_control` may be arrays, as in `Design`. Beside an array of clusters, `serving` above 1
gives the BSs the budgets of a cell-free network even if no user has several.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pilotcore.arrays import Complex, Real, Seed
from pilotcore.links.choices import CHOICES, processing
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring
from pilotcore.networks.network import Network, checked_pilots

_DEFAULT = Link()


def nmse(
    network: Network,
    pilots: ArrayLike,
    antennas: int = _DEFAULT.antennas,
    serving: int | ArrayLike = _DEFAULT.serving,
    *,
    clusters: str | ArrayLike = _DEFAULT.clusters,
) -> Real:
    """Return the normalised error (NMSE) of each user's MMSE channel estimate.

    `antennas` matters only under local scattering. `serving` is the number of BSs that serve a
    user, or a boolean array [bs, cell, user]. The errors at those BSs are weighted by their gains.
    The mean over a cell's users is the paper's f/(MN).

    >>> lone_user = Network(np.ones((1, 1, 1)), noise_mw=1.0)
    >>> nmse(lone_user, np.ones((1, 3, 1))).round(6)
    array([[0.25]])
    """
    scoring = _scoring(network, pilots, antennas=antennas, clusters=clusters, serving=serving)
    return network.padded(scoring.nmse()[0], np.nan)


def mmse_estimate(network: Network, pilots: ArrayLike, received: ArrayLike) -> Complex:
    """Return each BS's estimate of its own users' unit-variance fading: [cell, user, antenna].

    `received` is [bs, symbol, antenna], in √mW. Under uncorrelated fading this is D^½ Xᴴ Ω⁻¹ Y.
    """
    checked = checked_pilots(network, pilots)
    signal = np.asarray(received, dtype=np.complex128) / np.sqrt(network.noise_mw)
    if signal.ndim != 3 or signal.shape[:2] != checked.shape[:2]:
        raise ValueError(
            f"received must be [bs, symbol, antenna] = ({network.cells}, {checked.shape[1]}, M), "
            f"not {signal.shape}"
        )
    antennas = signal.shape[2]
    # Under uncorrelated fading the last axis may as well hold many draws.
    keys = {} if network.fading == "uncorrelated" else {"antennas": antennas}
    estimates = np.zeros((*network.present.shape, antennas), complex)
    for source in _scoring(network, checked, **keys).estimates:
        cells, served = source.stations.bs, source.stations.served.shape[1]
        estimates[cells, :served] = source.estimate(signal[cells])
    return estimates


def uplink_se(
    network: Network,
    pilots: ArrayLike,
    antennas: int = _DEFAULT.antennas,
    data_power_mw: float = _DEFAULT.data_power_mw,
    coherence: int = _DEFAULT.coherence,
    estimator: str = _DEFAULT.estimator,
    *,
    receiver: str = _DEFAULT.receiver,
    power_control: str | ArrayLike = _DEFAULT.power_control,
    capacity_bound: str = _DEFAULT.capacity_bound,
    serving: int | ArrayLike = _DEFAULT.serving,
    realizations: int = _DEFAULT.realizations,
    rng: Seed = 0,
    clusters: str | ArrayLike = _DEFAULT.clusters,
    operation: str = _DEFAULT.operation,
    weights: str = _DEFAULT.weights,
    power_exponent: float | None = None,
    bs_power_mw: float | None = None,
) -> Real:
    """Return each user's uplink SE in bit/s/Hz. The keywords are the config keys of these names.

    `clusters` may also be booleans [bs, user], and `power_control` data powers [user] in mW, with
    the users cell after cell. In a simulation, equal `rng` gives all pilots the same draws.

    >>> lone_user = Network(np.ones((1, 1, 1)), noise_mw=1.0)
    >>> uplink_se(lone_user, np.ones((1, 1, 1)), antennas=12, data_power_mw=1, coherence=2).round(6)
    array([[1.]])
    """
    return _se("uplink", **locals())


def downlink_se(
    network: Network,
    pilots: ArrayLike,
    antennas: int = _DEFAULT.antennas,
    data_power_mw: float = _DEFAULT.data_power_mw,
    coherence: int = _DEFAULT.coherence,
    estimator: str = _DEFAULT.estimator,
    *,
    receiver: str = _DEFAULT.receiver,
    power_control: str | ArrayLike = _DEFAULT.power_control,
    capacity_bound: str = _DEFAULT.capacity_bound,
    serving: int | ArrayLike = _DEFAULT.serving,
    realizations: int = _DEFAULT.realizations,
    rng: Seed = 0,
    clusters: str | ArrayLike = _DEFAULT.clusters,
    operation: str = _DEFAULT.operation,
    weights: str = _DEFAULT.weights,
    power_exponent: float | None = None,
    bs_power_mw: float | None = None,
) -> Real:
    """Return each user's downlink SE in bit/s/Hz. The arguments are those of `uplink_se`.

    The precoders are the combiners at full uplink power. In distributed operation, `power_control`
    may also be data powers [bs, user].
    """
    return _se("downlink", **locals())


def _se(direction: str, network: Network, pilots: ArrayLike, rng: Seed, **keys: Any) -> Real:
    """Return what `uplink_se` or `downlink_se` does. `keys` are the other fields of `Link`."""
    scoring = _scoring(network, pilots, direction=direction, **keys)
    se, _ = scoring.se_and_powers([int(np.random.default_rng(rng).integers(2**63))])
    for doubt in scoring.doubts.values():
        warnings.warn(doubt, stacklevel=3)
    return network.padded(se[0], np.nan)


def _scoring(network: Network, pilots: ArrayLike, **keys: Any) -> Scoring:
    """Check a user's arguments, and return the scoring of the one drop."""
    everyone = network.side_by_side(checked_pilots(network, pilots))
    if np.ndim(keys.get("serving", 1)):
        marks, shape = np.asarray(keys.pop("serving")), (network.cells, *network.present.shape)
        if marks.shape != shape or not np.isin(marks, (0, 1)).all():
            raise ValueError(f"serving must be a number, or booleans [bs, cell, user] = {shape}")
        if not isinstance(keys["clusters"], str) or keys["clusters"] != _DEFAULT.clusters:
            raise ValueError("clusters and an array for serving both say who serves whom: pass one")
        keys["clusters"] = marks[:, network.present].astype(bool)
    arrays = {key: keys.pop(key) for key in CHOICES if np.ndim(keys.get(key, 0))}
    if arrays:  # which decide whether it is read
        arrays["power_exponent"] = keys.pop("power_exponent", None)
    link = Link(**keys)
    if "clusters" not in arrays:  # or else the array decides which keys are read
        link.check_all_read(network.cells)
        link = link.resolved(network.cells)
    return Scoring.of(network, everyone[None], processing(network, everyone, link, **arrays))
