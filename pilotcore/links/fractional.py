"""Data powers by formula: `fractional`, and `full`, which is the same with the exponent 0.

`snr` is the gains β over the noise, and `serves` marks who serves whom. Both are [bs, user].
"""

import numpy as np

from pilotcore.arrays import Mask, Real, ratio
from pilotcore.links.link import Link


def bs_budgets(link: Link, serves: Mask) -> Real:
    """Return each BS's downlink power in mW."""
    stations, users = serves.shape
    if link.bs_power_mw is not None:
        return np.full(stations, link.bs_power_mw)
    if link.is_cooperative:
        return np.full(stations, link.data_power_mw * users / stations)
    return np.asarray(link.data_power_mw * serves.sum(axis=1))


def in_uplink(snr: Real, serves: Mask, exponent: float) -> Real:
    """Return each user's uplink power as a share of the limit.

    p_k / p_max = s_k^υ / max s_j^υ, over the users j that share a BS with k. Here s_k is the sum of
    the gains from user k to its serving BSs, and υ is the `exponent`.
    """
    claims = _raised((snr * serves).sum(axis=0), exponent)
    at_bs = (claims * serves).max(axis=1, keepdims=True)
    return ratio(claims, (at_bs * serves).max(axis=0))


def in_distributed_downlink(snr: Real, serves: Mask, exponent: float, budgets: Real) -> Real:
    """Return each BS's power for each user, ρ β_kb^υ / Σ_j β_jb^υ: [bs, user]."""
    claims = _raised(snr, exponent) * serves
    return ratio(budgets[:, None] * claims, claims.sum(axis=1, keepdims=True))


def in_centralised_downlink(
    snr: Real, serves: Mask, exponent: float, budgets: Real, shares: Real
) -> Real:
    """Return each user's total power in the centralised downlink, in mW.

    p_k = ρ s_k^υ ω_k^−½ / max_b Σ_j s_j^υ ω_j^½, where ω_k is the largest of user k's `shares`.
    """
    claims, roots = _raised((snr * serves).sum(axis=0), exponent), np.sqrt(shares.max(axis=0))
    loads = ratio(serves @ (claims * roots), budgets)
    return ratio(claims, roots * (loads[:, None] * serves).max(axis=0))


def _raised(gains: Real, exponent: float) -> Real:
    """Return the gains to a power. A zero gain stays zero, unless the exponent is 0."""
    has_claim = (gains > 0) | (exponent == 0)
    return np.asarray(np.power(gains, exponent, out=np.zeros_like(gains), where=has_claim))
