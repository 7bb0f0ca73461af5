"""The built-in designs.

A design is a module with `design(problem, settings, rng)`, a `Settings` class and a `REVISION`.
Raise the revision with any change that alters its pilots: stored rows are then computed again.
"""

from importlib import import_module

_NAMES = (
    *("orthogonal", "successive", "joint", "fp", "matching", "smart", "random"),
    *("reuse", "greedy", "file", "random_assignment", "worst_first", "colouring", "search"),
)
BUILT_IN = {name: import_module(f"{__name__}.{name}") for name in _NAMES}
# Any two pilots of these designs are parallel or orthogonal.
ASSIGNING = {*_NAMES} - {"orthogonal", "successive", "joint", "fp", "random", "file"}
BASELINE = "orthogonal"
SOURCE_PAPER_DESIGN = "successive"  # the source paper's own design
# Where `BASELINE` was not run, the baseline is the first of these designs that was.
PLAINEST_FIRST = (
    "random_assignment",
    "reuse",
    "greedy",
    "worst_first",
    "colouring",
    "random",
    "smart",
    "matching",
    "successive",
    "fp",
    "joint",
)
# A later key counts towards a `config_id` only away from its default. Never add to these.
FIRST_RELEASES_KEYS = (
    *("orthogonal.assignment", "orthogonal.symmetric", "fp.max_iterations"),
    *("successive.solver", "successive.start", "successive.delta", "successive.max_iterations"),
    *("joint.objective", "joint.constraint", "joint.max_iterations"),
)
