"""Centralised MMSE combiners, for every user and many draws.

With Z_b⁻¹ = W_bᴴW_b, let S stack W_b Ĥ_b P^½ over a user's BSs, for the users that it counts. Its
combiner is then Wᴴ S (I + SᴴS)⁻¹ e_k, or Wᴴ (I + SSᴴ)⁻¹ S e_k, whichever system is smaller.
NumPy would copy every user's stacked estimates through main memory. Here one draw stays in cache.
"""

from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Indices, Mask, Real, check_precision
from pilotcore.kernels.algebra import simd
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    clear,
    multiply,
    multiply_adjoint,
    scaled,
    solve_definite,
    write_adjoint,
)
from pilotcore.kernels.compilation import Entry, kernel, workspace


class _Layout(NamedTuple):
    """Who serves whom, and whom each combiner counts. A pair is a user and one of its BSs."""

    edges: Indices  # user k has the pairs from edges[k] to edges[k + 1]
    station: Indices  # [pair]: its BS
    whitener: Indices  # [pair]: which W it takes
    members: Indices  # [user, user]: the user itself, then those that it counts, then the rest
    sizes: Indices  # [user]: how many users it counts, itself included
    amplitudes: Real  # √p


class _Work(NamedTuple):
    channels: Complex  # Ĥ_b: [bs, antenna, user]
    block: Complex  # [antenna, user]
    stacked: Complex  # room for S
    turned: Complex  # and for Sᴴ
    system: Complex
    target: Complex
    whitened: Complex  # the combiner before Wᴴ
    spare: Complex


def stacked_mmse(
    estimates: Complex, serves: Mask, counted: Mask, powers: Real, noise: Complex, by_pair: bool
) -> tuple[Complex, Complex]:
    """Return the responses and combiners of centralised MMSE, as `links.centralised.stacked` does.

    `noise` has one matrix for each pair of a user and its BS if `by_pair`, or else one for each BS.
    """
    count, stations, users, antennas = estimates.shape
    station = np.nonzero(serves)[1].copy()
    order = np.where(np.eye(users, dtype=bool), -1, ~counted).argsort(axis=1, kind="stable")
    layout = _Layout(
        np.r_[0, serves.sum(axis=1).cumsum()],
        station,
        np.arange(len(station)) if by_pair else station,
        order,
        counted.sum(axis=1),
        np.sqrt(powers),
    )
    tallest = int(serves.sum(axis=1).max()) * antennas
    shortest, longest = min(tallest, users), max(tallest, users)
    work = _Work(
        channels=workspace(stations, antennas, users),
        block=workspace(antennas, users),
        stacked=workspace(tallest, users),
        turned=workspace(tallest, users),
        system=workspace(shortest, shortest),
        target=workspace(longest, 1),
        whitened=workspace(longest, 1),
        spare=workspace(2, longest),
    )
    whiteners = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(noise)))
    response, vectors = workspace(count, users, users), workspace(count, len(station), antennas)
    check_precision(_combine(response, vectors, estimates, whiteners, layout, work))
    return response.swapaxes(1, 2).conj(), vectors


@kernel
def whitened_combiner(user: int, whiteners: Complex, layout: _Layout, work: _Work) -> bool:
    """Write a user's combiner, before Wᴴ, into `work.whitened`. False if precision is lost."""
    first, antennas, size = layout.edges[user], len(work.block), layout.sizes[user]
    height = (layout.edges[user + 1] - first) * antennas
    stacked = simd.reshaped(work.stacked, height, size)
    out = simd.reshaped(work.whitened, height, 1)
    for top in range(0, height, antennas):
        pair = first + top // antennas
        multiply(work.block, whiteners[layout.whitener[pair]], work.channels[layout.station[pair]])
        for antenna in range(antennas):
            for column in range(size):
                other = layout.members[user, column]
                stacked[top + antenna, column] = scaled(
                    layout.amplitudes[other], work.block[antenna, other]
                )
            out[top + antenna, 0] = work.block[antenna, user]
    if height <= size:
        turned = simd.reshaped(work.turned, size, height)
        system = simd.reshaped(work.system, height, height)
        write_adjoint(turned, stacked)
        multiply_adjoint(system, turned, turned)
        add_to_diagonal(system, 1.0)
        return solve_definite(system, out, work.spare)
    system, target = simd.reshaped(work.system, size, size), simd.reshaped(work.target, size, 1)
    multiply_adjoint(system, stacked, stacked)
    add_to_diagonal(system, 1.0)
    clear(target)
    target[0, 0] = 1
    if not solve_definite(system, target, work.spare):
        return False
    multiply(out, stacked, target)
    return True


@kernel
def centralised_combining(
    response: Complex,
    vectors: Complex,
    estimates: Complex,
    whiteners: Complex,
    layout: _Layout,
    work: _Work,
) -> bool:
    """Write v_kᴴĥ_j into `response` [draw, user k, user j], and the combiners into `vectors`.

    Return False if precision is lost.
    """
    _, stations, users, antennas = estimates.shape
    for draw in range(len(estimates)):
        for station in range(stations):
            write_adjoint(work.channels[station], estimates[draw, station])
        for user in range(users):
            first, last = layout.edges[user], layout.edges[user + 1]
            if first < last and not whitened_combiner(user, whiteners, layout, work):
                return False
            for pair in range(first, last):
                top = (pair - first) * antennas
                vector, term = simd.reshaped(vectors[draw, pair], antennas, 1), work.block[:1]
                multiply_adjoint(
                    vector, whiteners[layout.whitener[pair]], work.whitened[top : top + antennas]
                )
                multiply_adjoint(term, vector, work.channels[layout.station[pair]])
                for other in range(users):
                    response[draw, user, other] += term[0, other]
    return True


_combine = Entry(centralised_combining)
