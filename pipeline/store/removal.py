"""Moving results out of the tables, into a results folder of their own under `set_aside/`."""

import secrets
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from pipeline.errors import InputError, RunError
from pipeline.messages import say
from pipeline.store import ledgers, mending
from pipeline.store.catalog import DropSets
from pipeline.store.folder import Folder
from pipeline.store.merging import Merge
from pipeline.store.parts import COUNTED, DropsByConfig, Part
from pipeline.store.swap import swap
from pipeline.store.writer import Writer


def remove(writer: Writer, chosen: DropsByConfig, whole_configs: set[str]) -> Path:
    """Move the chosen results to a new folder, and return that folder.

    The `whole_configs` are removed with all their drops, and so are no longer pending.
    """
    folder, catalog = writer.folder, writer.catalog
    stamp = datetime.now(UTC).strftime("%Y%m%d-%H%M%S")
    aside = Folder(folder.aside / f"removed-{stamp}-{secrets.token_hex(2)}")
    matching = DropSets(chosen)

    def share(part: Part, inside: bool) -> Merge:
        """Return a merge of a part's chosen results, or of its others if not `inside`."""
        held = {table: matching.among(part.results[table], inside) for table in COUNTED}
        return Merge.of(folder, [(part, held)])

    def holders() -> list[Part]:
        newest_first = catalog.newest_first()
        return [part for part in newest_first if any(map(matching.among, part.results.values()))]

    with writer.changing():
        mending.mend(catalog, say)
        # Where locks do not work, a run beside us may merge a part away first.
        while found := holders():
            if not all(map(catalog.can_rewrite, found)):
                raise InputError("a later release stored some of these rows: upgrade pilotcore")
            aside.create(found[0].runs[-1])
            for part in found:
                with suppress(FileNotFoundError):
                    drafted = share(part, inside=True).drafted_in(aside)
                    drafted += share(part, inside=False).drafted_in(folder)
                    swap(folder, [part], drafted)
                if folder.file("drops", part.name).exists():
                    raise RunError(
                        f"cannot replace {folder.file('drops', part.name)}. No row is lost: run "
                        "the same command again"
                    )
            catalog.refresh()
        pending = ledgers.read(folder, "pending")
        ledgers.write(
            folder, "pending", {key: pending[key] for key in pending.keys() - whole_configs}
        )
    return aside.root
