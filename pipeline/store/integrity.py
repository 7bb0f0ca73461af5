"""Checking that a part's files are there, and whole."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pipeline.store import parts
from pipeline.store.catalog import Catalog
from pipeline.store.folder import Folder, retried
from pipeline.store.parts import DamagedFileError, Part


def find_damage(
    part: Part, files: Mapping[str, Path], thoroughly: bool = True
) -> DamagedFileError | None:
    """Return what is wrong with a part's files, or None.

    Without `thoroughly`, it checks only that the files exist.
    """

    def check(table: str) -> None:
        if not thoroughly:
            files[table].stat()
        elif part.checksums[table] is None:
            with parts.opened(files[table]) as (source, _):
                source.read(use_threads=False)
        elif parts.checksum(files[table]) != part.checksums[table]:
            raise DamagedFileError(files[table], "its checksum is wrong")

    for table in filter(files.__contains__, part.tables):  # a later release may have more
        try:
            retried(check, table)
        except DamagedFileError as damage:
            return damage
        except FileNotFoundError:
            return DamagedFileError(files[table], parts.MISSING)
    return None


def is_whole(folder: Folder, name: str) -> bool:
    """Read a part afresh, to its last byte, and return whether nothing is wrong with it."""
    files = folder.files(name)
    try:
        return not find_damage(retried(parts.describe, name, files), files)
    except (DamagedFileError, FileNotFoundError):
        return False


def verify(catalog: Catalog, config_ids: set[str]) -> None:
    """Take damaged parts out of a catalog. Parts that hold these configs are read in full."""

    def damage_in(part: Part) -> DamagedFileError | None:
        files = catalog.folder.files(part.name)
        damage = find_damage(part, files, not config_ids.isdisjoint(part.metadata["settings"]))
        # Without its `drops` file a part is not damaged: another command has replaced it.
        return damage if damage and files["drops"].exists() else None

    with ThreadPoolExecutor(2) as threads:
        damages = threads.map(damage_in, catalog.parts.values())
        found = dict(zip(catalog.parts, damages, strict=True))
    damaged = {name: damage for name, damage in found.items() if damage}
    catalog.forget(damaged)
    catalog.damaged |= damaged
    catalog.refresh()
