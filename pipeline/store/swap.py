"""Replacing parts by others. No other code deletes a part."""

from collections.abc import Sequence

from pipeline.store.folder import Folder
from pipeline.store.parts import Part


def swap(
    folder: Folder,
    old: Sequence[Part],
    drafted: Sequence[tuple[Folder, Part]],
    standing: Sequence[Part] = (),
) -> bool:
    for home, part in drafted:
        home.publish(part.name)
    for part in old:
        folder.delete(part.name)
    return True
