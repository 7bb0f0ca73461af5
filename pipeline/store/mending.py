"""Clearing up a results folder after a kill, damage or copying."""

from collections.abc import Callable
from contextlib import suppress

from pipeline.store import merging
from pipeline.store.catalog import Catalog
from pipeline.store.merging import Merge
from pipeline.store.swap import swap
from pipeline.store.tables import SCHEMAS


def mend(catalog: Catalog, say: Callable[[str], None]) -> None:
    """Set damaged and stray files aside, and remove doubles."""
    folder = catalog.folder
    for name, damage in catalog.damaged.items():
        for table in SCHEMAS:
            folder.set_aside(table, name)
        say(
            f"{damage.path} is damaged ({damage.cause}). Its part is set aside in {folder.aside}, "
            "and what no other part holds counts as missing."
        )
    for stray in folder.tidy():
        say(f"{stray} is no result. It is now in {folder.aside}.")
    catalog.refresh()
    remove_doubles(catalog)


def remove_doubles(catalog: Catalog) -> None:
    """Leave each result in the newest part that has it, so that plain pandas counts it once."""
    if not catalog.doubled:
        return
    folder = catalog.folder
    for part, keep in merging.without_doubles(catalog.newest_first()):
        if merging.count(keep) < merging.count(part.held) and catalog.can_rewrite(part):
            with suppress(FileNotFoundError):  # another command was quicker
                swap(folder, [part], Merge.of(folder, [(part, keep)]).drafted_in(folder))
    catalog.refresh()
