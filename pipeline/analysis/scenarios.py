"""Telling apart whole scenarios, which differ in many settings at once."""

from itertools import permutations

import pandas as pd

from pipeline.analysis import labels
from pipeline.analysis.terms import CHOICES
from pipeline.study.keys import DRAWN

_PUBLISHED = ("bjornson2017", "demir2021", "ngo2017")


def scenario_names(configs: pd.DataFrame) -> "pd.Series[str] | None":
    """Name each row's scenario, if several keys of the propagation only ever change together.

    One with the propagation of a published scenario has its name, and the others have numbers.
    """
    pairs = permutations(labels.varying(configs, DRAWN), 2)
    together = list(
        dict.fromkeys(key for key, other in pairs if labels.in_step(configs, key, other))
    )
    if not together:
        return None
    numbers = labels.group_numbers(configs[together])
    names = numbers.map(lambda number: f"scenario {number + 1}")
    has_published = False
    # A scenario keeps its name in a smaller area, and under a key that is swept besides.
    apart = {"network.side_km", *labels.varying(configs, DRAWN)} - set(together)
    telling = configs[[key for key in ("network", *DRAWN) if key not in apart]]
    for name in _PUBLISHED:
        settings = labels.settings_of(name)
        published = pd.Series({key: settings[str(key)] for key in telling})
        is_own = (telling.eq(published) | telling.isna()).all(axis=1)
        if numbers[is_own].nunique() == 1:
            names, has_published = names.mask(is_own, name), True
    # A number says less than the kind of network, or than the keys themselves. It is only better
    # than a choice such as the fading, which would be taken for all that differs.
    along = [key for key in CHOICES if key in configs and labels.in_step(configs, key, together[0])]
    return names if has_published or (along and "network" not in along) else None
