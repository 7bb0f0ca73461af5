"""Clearing up a results folder after a kill, damage or copying."""

from collections.abc import Callable
from contextlib import suppress

from pipeline.store import merging
from pipeline.store.catalog import Catalog
from pipeline.store.integrity import is_whole, verify
from pipeline.store.merging import Merge
from pipeline.store.swap import swap
from pipeline.store.tables import SCHEMAS


def mend(catalog: Catalog, say: Callable[[str], None]) -> None:
    """Set damaged and stray files aside, and remove doubles."""
    folder = catalog.folder
    _set_damage_aside(catalog, say)
    for stray in folder.tidy():
        say(f"{stray} is not a file of results, and was moved to {folder.aside}.")
    catalog.refresh()
    remove_doubles(catalog, say)


def remove_doubles(catalog: Catalog, say: Callable[[str], None]) -> None:
    """Leave each result only in the newest part that has it, under the id it is read with.

    Plain pandas then sees the same rows as `load`.
    """
    if not (catalog.doubled or catalog.renamed):
        return
    # A damaged copy would otherwise keep the doubles from going.
    verify(catalog, catalog.doubled | catalog.renamed)
    _set_damage_aside(catalog, say)
    folder, old, drafted, standing = catalog.folder, [], [], []
    # Doubles can wait, if another command was quicker or the disk is full.
    with suppress(OSError):
        for part, keep in merging.without_doubles(catalog.parts.values()):
            is_stale = part.renamed or merging.count(keep) < merging.count(part.results)
            if is_stale and catalog.can_rewrite(part):
                old.append(part)
                drafted += Merge.of(folder, [(part, keep)]).drafted_in(folder)
            elif not catalog.doubled.isdisjoint(part.settings):
                standing.append(part)
        swap(folder, old, drafted, standing)
    for _, part in drafted:
        folder.discard_drafts(part.name)
    catalog.refresh()


def _set_damage_aside(catalog: Catalog, say: Callable[[str], None]) -> None:
    """Move the parts that are still damaged on a second look to `set_aside/`, and say so."""
    folder = catalog.folder
    for name, damage in catalog.damaged.items():
        if is_whole(folder, name):  # the file system failed for a moment, or a copy was under way
            continue
        for table in SCHEMAS:
            folder.set_aside(table, name)
        say(
            f"{damage.path} is damaged ({damage.cause}). Its part is set aside in {folder.aside}, "
            "and the results that no other part holds count as missing."
        )
    catalog.damaged.clear()
