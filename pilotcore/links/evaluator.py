"""The compiled scores of assignments, in which any two pilots are parallel or orthogonal."""

from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Indices, Mask, Real, ratio, squared_magnitude
from pilotcore.links.coupling import Coupling
from pilotcore.links.link import Link
from pilotcore.networks import fading
from pilotcore.networks.network import Network

# Only rounding may pass for zero: a user 90 dB above the noise would show any more.
_TOLERANCE = 1e-13
POOLING_ROUNDS = 12


class Assignment(NamedTuple):
    """Pilots written as multiples of a few orthonormal ones."""

    basis: Complex  # the pilots in use, of length 1: [symbol, pilot]
    pilot_of: Indices  # [user]
    amplitudes: Complex  # x_j = amplitudes[j] · basis[:, pilot_of[j]]

    @property
    def energies(self) -> Real:
        return squared_magnitude(self.amplitudes)


def as_assignment(pilots: Complex) -> Assignment | None:
    """Return pilots [symbol, user] as multiples of orthogonal ones, or None if they are not."""
    lengths = np.linalg.norm(pilots, axis=0)
    directions, waiting = pilots * ratio(np.ones(1), lengths), lengths > 0
    basis: list[Complex] = []
    pilot_of = np.zeros(len(lengths), np.intp)
    while waiting.any():
        leader = directions[:, waiting.argmax()]
        overlap = leader.conj() @ directions
        parallel = np.linalg.norm(directions - np.outer(leader, overlap), axis=0) < _TOLERANCE
        if not (parallel | (np.abs(overlap) < _TOLERANCE)).all():
            return None
        pilot_of[parallel & waiting] = len(basis)
        basis.append(leader)
        waiting &= ~parallel
    columns = np.transpose(basis or [np.eye(len(pilots), dtype=complex)[0]])
    return Assignment(columns, pilot_of, (columns[:, pilot_of].conj() * pilots).sum(axis=0))


def sector_gains(network: Network, antennas: int) -> tuple[Real, Real]:
    """Return β [bs, sector, user] and each sector's antennas. An uncorrelated BS is one sector."""
    if network.link_angle is None:
        return network.link_snr[:, None], np.full(1, float(antennas))
    levels, widths = fading.sectors(network.correlation(antennas))
    return network.link_snr[:, None] * levels.swapaxes(1, 2), antennas * widths


class Evaluator:
    """Scores assignments of `length` pilots on one drop, at given clusters and powers.

    `energies` are those of the users' pilots. `powers` are [user], or [bs, user] in the distributed
    downlink, and without any the scores are NMSEs in place of SINRs. The pooled form models the
    uplink. Where one BS serves a user, `partial_mmse` and `rzf` count as zero forcing.
    """

    def __init__(
        self,
        network: Network,
        link: Link,
        serves: Mask,
        length: int,
        energies: Real | float,
        powers: Real | None = None,
        is_pooled: bool = False,
    ) -> None:
        from pilotcore.kernels.assignments import evaluation as kernel  # slow to import

        snr, antennas = sector_gains(network, link.antennas)
        cells, sectors, users = snr.shape
        weights, pools = serves[:, None] * np.ones((sectors, 1)), np.zeros(0, np.intp)
        nulls = {"mr": kernel.NOBODY, "mmse": kernel.EVERYONE}.get(link.receiver, kernel.SERVED)
        self._is_served, weighting = serves.any(axis=0), kernel.EQUAL
        if powers is None:
            weighting, nulls, weights = kernel.NMSE, kernel.EVERYONE, weights * antennas[:, None]
            weights *= ratio(np.ones(1), (weights * snr).sum(axis=(0, 1)))
        elif is_pooled:
            weighting, nulls = kernel.POOLED, kernel.EVERYONE
            if link.is_cooperative:
                weights[:] = serves.max(axis=1)[:, None, None]
            pools = np.unique(weights[:, 0].T @ np.arange(1, cells + 1), return_index=True)[1]
        elif link.receiver == "mmse":
            antennas = antennas - length
        elif powers.ndim == 2 and link.is_cooperative:
            weighting, weights = kernel.SPLIT, weights * ratio(powers, powers.sum(axis=0))[:, None]
        elif link.is_cooperative and not link.is_centralised and link.weights == "optimal":
            weighting = kernel.LSFD
        is_used = weights[:, 0].T > 0
        spans = np.column_stack([is_used.argmax(axis=1), cells - is_used[:, ::-1].argmax(axis=1)])
        # Only MR's background is the same for all assignments, and in the downlink only if each
        # station's power is given.
        is_downlink = link.is_downlink and not is_pooled
        is_split = sectors == 1 and not link.is_centralised
        is_local = powers is None or (nulls == kernel.NOBODY and (is_split or not is_downlink))
        gains, by_user = (np.array(it.reshape(-1, users).T, order="C") for it in (snr, weights))
        arrays = gains, np.full(users, energies, float), by_user, gains[:0], sectors * spans, pools
        numbers = sectors, weighting, nulls, is_downlink, is_local
        self.model = kernel.Model(*arrays, np.arange(length), np.tile(antennas, cells), *numbers)
        sent = np.zeros(users) if powers is None else powers.reshape(-1, users).sum(axis=0)
        self.state = kernel.make_state(self.model, sent)
        self._evaluate = kernel.evaluate
        self._refits = POOLING_ROUNDS * (weighting == kernel.POOLED)
        self._unheard = (powers is None) & ~(network.link_snr * serves).any(axis=0)

    def follow_pilots(self, network: Network) -> None:
        """Combine each user only at the BSs that `per_pilot` gives it under each assignment."""
        is_own = network.cell_of[:, None] == np.arange(network.cells)
        claims = np.where(is_own, -1, 1) * network.link_snr.T
        self.model = self.model._replace(claims=claims.repeat(self.model.sectors, axis=1).copy())

    def scores(self, assignments: Indices) -> Real:
        """Return each user's SINR or NMSE, for valid indices [assignment, user]."""
        out, indices = np.empty(assignments.shape), np.array(assignments, np.intp, order="C")
        self._evaluate(out, indices, self.model, self.state, self._refits)
        return out * self._is_served + self._unheard

    def coupling(self, assignment: Indices) -> tuple[Coupling, Real]:
        """Return MR's coupling as in the uplink, and the combiners' energies [station, user]."""
        self.scores(assignment[None])
        users, state = len(assignment), self.state
        cross = state.coherent[:users] * (assignment[:, None] == assignment)
        signal, spread = cross.diagonal().copy(), state.spread[:users]
        np.fill_diagonal(cross, 0)
        return Coupling(signal, cross + spread @ state.variance[:users].T), spread.T
