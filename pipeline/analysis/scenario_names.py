"""Naming the scenarios of a sweep, which differ in many settings at once."""

from itertools import permutations

import pandas as pd

from pipeline.analysis import labels
from pipeline.analysis.terms import CHOICES
from pipeline.study.keys import DRAWN

_PUBLISHED = ("bjornson2017", "demir2021", "ngo2017")


def scenario_names(configs: pd.DataFrame) -> "pd.Series[str] | None":
    """Name each row's scenario, if several keys of the propagation only ever change together.

    A scenario with the propagation of a published one gets that one's name, and the others get
    numbers. Return None if there are no such scenarios, or if the keys themselves name them better.
    """
    pairs = permutations(labels.varying(configs, DRAWN), 2)
    together = list(
        dict.fromkeys(key for key, other in pairs if labels.in_step(configs, key, other))
    )
    if not together:
        return None
    numbers = labels.group_numbers(configs[together])
    names = numbers.map(lambda number: f"scenario {number + 1}")
    is_published = pd.Series(False, configs.index)
    # A scenario keeps its name in a smaller area, and under a key that is swept besides.
    swept = [key for key in DRAWN if configs[key].groupby(numbers).nunique().min() > 1]
    ignored = {"network.side_km", *swept} - set(together)
    compared = configs[[key for key in ("network", *DRAWN) if key not in ignored]]
    for name in _PUBLISHED:
        settings = labels.network_defaults(name)
        published = pd.Series({key: settings[str(key)] for key in compared})
        matches = (compared.eq(published) | compared.isna()).all(axis=1)
        if numbers[matches].nunique() == 1:
            names, is_published = names.mask(matches, name), is_published | matches
    # A number says less than the kind of network, or than the keys themselves. It is only better
    # than a choice such as the fading, which would be taken for all that differs.
    choices_in_step = [
        key for key in CHOICES if key in configs and labels.in_step(configs, key, together[0])
    ]
    if "network" in choices_in_step:
        return names if is_published.all() else None
    return names if is_published.any() or choices_in_step else None
