"""Replacing parts by others. No other code deletes a part."""

from collections.abc import Sequence

from pipeline.store.catalog import DropSets
from pipeline.store.folder import Folder
from pipeline.store.integrity import find_damage
from pipeline.store.parts import COUNTED, Part


def swap(
    folder: Folder,
    old: Sequence[Part],
    drafted: Sequence[tuple[Folder, Part]],
    standing: Sequence[Part] = (),
) -> bool:
    """Publish the `drafted` parts, each in its own folder, and then delete the `old` ones.

    The old parts go only once every result of theirs is seen in a drafted or `standing` part that
    is whole, in place and synced. Otherwise they stay, and the answer is False.
    """
    successors = [*drafted, *((folder, part) for part in standing)]
    try:
        is_safe = (
            _hold_all_of([part for _, part in successors], old)
            and not any(find_damage(part, home.drafts(part.name)) for home, part in drafted)
            and not any(find_damage(part, folder.files(part.name)) for part in standing)
            and all(home.publish(part.name, part.tables) for home, part in drafted)
            and all(home.sync(part.name, part.tables) for home, part in successors)
        )
    finally:
        for home, part in drafted:
            home.discard_drafts(part.name)
    if is_safe:
        for part in old:
            folder.delete(part.name)
    return is_safe


def _hold_all_of(successors: Sequence[Part], old: Sequence[Part]) -> bool:
    """Return whether the successors together hold every result of the old parts."""
    for table in COUNTED:
        kept = DropSets()
        for part in successors:
            kept.add(part.results[table])
        if any(kept.among(part.results[table], inside=False) for part in old):
            return False
    return True
