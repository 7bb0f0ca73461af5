"""Which stored rows are older versions. A version hides another only at the same point."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from pilotcore.designs import BUILT_IN
from pipeline.analysis import points
from pipeline.analysis.results import Filters, Results
from pipeline.custom import CUSTOM, TARGET
from pipeline.store.parts import version_of
from pipeline.study.keys import REVISION
from pipeline.study.revision import Revision, scoring_revision
from pipeline.study.settings import Config


def newest(
    results: Results, configs: pd.DataFrame, filters: Filters, pooled: Sequence[str] = ()
) -> pd.DataFrame:
    """Leave the older versions out of these configs, unless the filters ask for versions."""
    if {REVISION, "config_id"} & filters.keys():
        return configs
    point = points.point_numbers(results.configs, [REVISION, *pooled]).to_dict()
    variant = points.group_numbers(results.configs[points.VARIANT_KEYS]).to_dict()
    entries, latest = [], dict[Any, tuple[Any, Revision]]()
    for key, settings in results.settings.items():
        time = results.last_run.get(version_of(settings), "")
        for family, rank, version in _families(settings, variant[key], time):
            entries.append((key, family := (point[key], family), version))
            latest[family] = max((rank, version), latest.get(family, (rank, version)))
    older = {key for key, family, version in entries if version != latest[family][1]}
    return configs[~configs.index.isin(older)]


def of_earlier_code(results: Results, configs: pd.DataFrame) -> pd.DataFrame:
    """Return the configs of users' designs that were last run, anywhere, with other code."""
    codes, latest = {}, dict[Any, tuple[Any, Revision]]()
    for key, settings in results.settings.items():
        if settings.get(CUSTOM):
            time = results.last_run.get(version_of(settings), "")
            _, (family, rank, code), _ = _families(settings, 0, time)
            codes[key] = family, code
            latest[family] = max((rank, code), latest.get(family, (rank, code)))
    earlier = [key for key, (family, code) in codes.items() if code != latest[family][1]]
    return configs[configs.index.isin(earlier)]


def _families(
    settings: Mapping[str, Any], variant: int, time: str
) -> Iterator[tuple[Any, Any, Revision]]:
    """Yield each family in which versions replace each other, and a config's rank and version."""
    revision = Revision.parse(settings[REVISION])
    # Corrected scores replace those of all designs, since the two cannot be compared.
    scorer = int(revision.model), int(revision.scoring or 0)
    yield "scores", scorer, Revision.parse(revision.of_point)
    if custom := settings.get(CUSTOM):
        yield (settings["design"], json.loads(custom).get(TARGET)), time, revision.of_code
    yield (
        (variant, revision.open_keys),
        (0 if custom else int(revision.code), time),
        revision.of_design,
    )


def is_corrected_since(settings: Mapping[str, Any]) -> bool:
    """Return whether this release scores or designs a stored config in a better way."""
    with suppress(ValueError, TypeError, KeyError):  # a later release's settings
        config = Config.from_columns(settings)
        design, case = config.design, (config.link, config.network.fading)
        if design.options:
            today = design.options.revision(*case, design.pilot_length)
            if int(design.revision.code) < (today or BUILT_IN[design.name].REVISION):
                return True
        return config.scoring < scoring_revision(*case)
    return False
