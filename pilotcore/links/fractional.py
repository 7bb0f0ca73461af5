"""Data powers by formula: `fractional`, and `full`, which is the same with the exponent 0.

β is the gains over the noise, υ is `power_exponent`, and `serves` [bs, user] marks who serves whom.
"""

import numpy as np

from pilotcore.arrays import Mask, Real, ratio
from pilotcore.links.link import Link
from pilotcore.networks.network import Network


def bs_budgets(link: Link, serves: Mask) -> Real:
    """Return each BS's downlink power in mW."""
    stations, users = serves.shape
    if link.bs_power_mw is not None:
        return np.full(stations, link.bs_power_mw)
    if link.is_cooperative:
        return np.full(stations, link.data_power_mw * users / stations)
    return np.asarray(link.data_power_mw * serves.sum(axis=1))


def in_uplink(network: Network, link: Link, serves: Mask) -> Real:
    """Return each user's uplink power, in mW.

    p_k / p_max = s_k^υ / max s_j^υ, over the users j that share a BS with k. Here s_k is the sum of
    the gains from user k to its serving BSs.
    """
    claims = _raised((network.link_snr * serves).sum(axis=0), link)
    at_bs = (claims * serves).max(axis=1, keepdims=True)
    return link.data_power_mw * ratio(claims, (at_bs * serves).max(axis=0))


def in_distributed_downlink(network: Network, link: Link, serves: Mask) -> Real:
    """Return each BS's power for each user, ρ β_kb^υ / Σ_j β_jb^υ: [bs, user]."""
    claims = _raised(network.link_snr, link) * serves
    return ratio(bs_budgets(link, serves)[:, None] * claims, claims.sum(axis=1, keepdims=True))


def in_centralised_downlink(network: Network, link: Link, serves: Mask, shares: Real) -> Real:
    """Return each user's total power in the centralised downlink, in mW.

    p_k = ρ s_k^υ ω_k^−½ / max_b Σ_j s_j^υ ω_j^½, where ω_k is the largest of user k's `shares`.
    """
    claims = _raised((network.link_snr * serves).sum(axis=0), link)
    roots = np.sqrt(shares.max(axis=0))
    loads = ratio(serves @ (claims * roots), bs_budgets(link, serves))
    return ratio(claims, roots * (loads[:, None] * serves).max(axis=0))


def _raised(gains: Real, link: Link) -> Real:
    """Return the gains to the power υ. A zero gain stays zero, unless υ is 0."""
    exponent = link.power_exponent or 0.0
    has_claim = (gains > 0) | (exponent == 0)
    return np.asarray(np.power(gains, exponent, out=np.zeros_like(gains), where=has_claim))
