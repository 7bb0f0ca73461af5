"""Combiners that a user's serving BSs form together, over their stacked antennas."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pilotcore.arrays import Complex, Mask, Real
from pilotcore.links.link import Link
from pilotcore.links.moments import (
    DRAWS_AT_ONCE,
    Combined,
    DrawStore,
    Station,
    seeds_and_counts,
    served_users,
)
from pilotcore.links.receivers import RECEIVERS, Draws, Receiver

_NUMBERS_AT_ONCE = 2**21
_MOST_USERS = 100  # beyond which the sums of `mmse_rates` no longer fit in the processor's cache


def combine_centrally(
    group: Sequence[Station], link: Link, powers: Real, seed: int, store: DrawStore
) -> Iterator[Combined]:
    """Simulate the combiners of all users of one drop. `group` has all BSs that serve anyone."""
    receiver, users = RECEIVERS[link.receiver], served_users(group)
    serves = _serves(group, len(powers))
    # A pair is a user and one of its BSs, in the order of the users.
    pair_user, pair_station = np.nonzero(serves)
    counted = serves @ serves.T if receiver.is_partial else np.ones((len(powers),) * 2, bool)
    by_pair = receiver.is_partial and receiver.counts_errors  # Z then differs between users
    if by_pair:
        pairs = zip(pair_user, [group[place] for place in pair_station.tolist()], strict=True)
        noise = np.array([source.noise(at, powers * counted[user]) for user, (source, at) in pairs])
    else:
        error_powers = powers if receiver.counts_errors else np.zeros_like(powers)
        noise = np.array([source.noise(at, error_powers) for source, at in group])
    pairs_of = [np.flatnonzero(pair_station == place) for place in range(len(group))]
    for estimates in _estimates(group, link, seed, store, (len(powers), noise.shape[1])):
        if receiver.reads_powers:
            from pilotcore.kernels.links.centralised import stacked_mmse

            response, vectors = stacked_mmse(estimates, serves, counted, powers, noise, by_pair)
        else:
            pair_noise = noise if by_pair else noise[pair_station]
            response, vectors = stacked(receiver, estimates, serves, counted, powers, pair_noise)
        combiners = [vectors[:, columns].swapaxes(1, 2) for columns in pairs_of]
        yield Combined(response[:, :, users], combiners)


def has_shortcut(group: Sequence[Station], link: Link) -> bool:
    """Return whether `mmse_rates` applies, and is quicker than forming the combiners."""
    if not (link.is_centralised and link.receiver == "mmse"):
        return False
    users = len(served_users(group))
    antennas = link.antennas * sum(len(station.served) for station in group) / users
    return users <= min(antennas, _MOST_USERS)


def mmse_rates(
    group: Sequence[Station], link: Link, powers: Real, seed: int, store: DrawStore
) -> Real:
    """Return each user's instantaneous rate under centralised MMSE, in nats."""
    from pilotcore.kernels.links.centralised_errors import mmse_errors

    serves, total = _serves(group, len(powers)), np.zeros(len(powers))
    noise = np.array([source.noise(at, powers) for source, at in group])
    for estimates in _estimates(group, link, seed, store, (len(powers), noise.shape[1])):
        total -= np.log(mmse_errors(estimates, serves, powers, noise)).sum(axis=0)
    return np.maximum(total, 0) / link.realizations


def _serves(group: Sequence[Station], users: int) -> Mask:
    """Return who serves whom: [user, BS of the group]."""
    serves = np.zeros((users, len(group)), bool)
    for place, station in enumerate(group):
        serves[station.served, place] = True
    return serves


def _estimates(
    group: Sequence[Station], link: Link, seed: int, store: DrawStore, shape: tuple[int, int]
) -> Iterator[Complex]:
    """Yield draws of all BSs' ĥ_jᴴ: [draw, bs, user, antenna]. `shape` is (users, antennas)."""
    most = np.clip(_NUMBERS_AT_ONCE // (len(group) * math.prod(shape)), 1, DRAWS_AT_ONCE)
    for block_seed, count in seeds_and_counts(seed, link, int(most)):
        estimates = np.empty((count, len(group), *shape), complex)
        for place, station in enumerate(group):
            pieces = store.draws(station, link, block_seed, count)
            np.concatenate([drawn for drawn, _ in pieces], out=estimates[:, place])
        yield estimates


def stacked(
    receiver: Receiver,
    estimates: Complex,
    serves: Mask,
    counted: Mask,
    powers: Real,
    noise: Complex,
) -> tuple[Complex, Complex]:
    """Run any receiver on each user's stacked antennas.

    `estimates` is ĥ_jᴴ [draw, bs, user, antenna], `serves` is [user, bs], `counted` marks the users
    that each user's combiner counts, and `noise` is Z [pair, antenna, antenna].
    Return ĥ_jᴴv_k [draw, user j, user k], and the combiners [draw, pair, antenna].
    """
    count, _, users, antennas = estimates.shape
    response = np.zeros((count, users, users), complex)
    vectors = np.empty((count, len(noise), antennas), complex)
    edges = np.r_[0, serves.sum(axis=1).cumsum()]
    for user in np.flatnonzero(serves.any(axis=1)):
        pairs = slice(*edges[user : user + 2])
        rows = estimates.swapaxes(1, 2)[:, :, serves[user]].reshape(count, users, -1)
        blocks = np.einsum("bc,bmn->bmcn", np.eye(pairs.stop - pairs.start), noise[pairs])
        block_diagonal = blocks.reshape(rows.shape[2], -1)
        draws = Draws(rows, np.array([user]), powers * counted[user], block_diagonal)
        combiner = receiver.combine(draws)
        response[:, :, user] = (rows @ combiner)[:, :, 0]
        vectors[:, pairs] = combiner.reshape(count, -1, antennas)
    return response, vectors
