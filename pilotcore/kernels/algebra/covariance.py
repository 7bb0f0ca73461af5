"""All cells' pilots stacked in one matrix, and the covariance that a BS receives from them."""

import numpy as np

from pilotcore.arrays import Complex, Indices, Real, adjoint
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    distance,
    invert,
    multiply_adjoint,
    scale_rows,
)
from pilotcore.kernels.compilation import kernel
from pilotcore.networks.network import Network


def stack(network: Network, pilots: Complex) -> Complex:
    """Stack pilots [cell, symbol, user] as [Z_1 … Z_C]ᴴ, which is [real user, symbol]."""
    return np.ascontiguousarray(adjoint(network.side_by_side(pilots)))


def unstack(network: Network, stacked: Complex) -> Complex:
    """Undo `stack`."""
    return network.by_cell(adjoint(stacked))


def cell_edges(network: Network) -> Indices:
    """Return the row at which each cell that has users starts, and the end of the last."""
    return np.concatenate([[0], network.loads[network.loads > 0].cumsum()])


@kernel
def stack_adjoints(stacked: Complex, pilots: Complex, loads: Indices) -> None:
    """Write pilots [cell, symbol, user] into `stacked`, as `stack` does outside a kernel."""
    row = 0
    for cell in range(len(pilots)):
        for user in range(loads[cell]):
            for symbol in range(pilots.shape[1]):
                stacked[row, symbol] = pilots[cell, symbol, user].conjugate()
            row += 1


@kernel
def total_step(stacked: Complex, before: Complex, edges: Indices) -> float:
    """Return how far all cells' pilots moved: Σ_c ‖Z_c − Z′_c‖_F."""
    total = 0.0
    for cell in range(len(edges) - 1):
        cell_rows = slice(edges[cell], edges[cell + 1])
        total += distance(stacked[cell_rows], before[cell_rows])
    return total


@kernel
def received_covariance(out: Complex, stacked: Complex, snr: Real, weighted: Complex) -> None:
    """out = Σ_j snr[j] z_j z_jᴴ + I. `weighted` is scratch space of the shape of `stacked`."""
    scale_rows(weighted, snr, stacked)
    multiply_adjoint(out, stacked, weighted)
    add_to_diagonal(out, 1.0)


@kernel
def inverse_covariance(
    out: Complex, stacked: Complex, snr: Real, weighted: Complex, spare: Complex
) -> bool:
    """Write the inverse of `received_covariance` into `out`.

    Return False if rounding swamps the noise, which happens near 150 dB of SNR.
    """
    received_covariance(out, stacked, snr, weighted)
    return invert(out, spare)
