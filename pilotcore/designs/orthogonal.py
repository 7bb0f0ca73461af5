"""The paper's baseline: one set of orthogonal pilots at full power, reused in every cell.

For τ < N users of a cell share pilots, which meets the per-user limit but not XᴴX ⪯ P·I.
"""

from dataclasses import dataclass

import numpy as np

from pilotcore.designs.assignment import permuted, to_pilots
from pilotcore.designs.interface import Design, DesignOptions, Instance
from pilotcore.options import option

REVISION = 1


@dataclass(frozen=True)
class Settings(DesignOptions):
    assignment: str = option(
        "random",
        "each cell permutes the pilots (`random`), none does (`same`), or each user draws its own",
        choices=("random", "same", "independent"),
    )
    symmetric: bool = option(
        True, "`false` takes the eigenvectors of an unsymmetrised matrix, which are not orthogonal"
    )


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Draw one basis for all cells, and assign its columns to the users."""
    cells, length, users = problem.shape
    # The paper's pilots are "the eigenvectors of a uniformly generated random matrix".
    uniform = rng.random((length, length))
    if settings.symmetric:
        basis = np.linalg.eigh(uniform + uniform.T).eigenvectors
    else:
        basis = np.linalg.eig(uniform).eigenvectors
    if settings.assignment == "random":
        assignment = permuted(problem, rng)
    elif settings.assignment == "same":
        assignment = np.tile(np.arange(users) % length, (cells, 1))
    else:
        assignment = rng.integers(length, size=(cells, users))
    return Design(to_pilots(basis.astype(np.complex128), assignment, problem.power_limit))
