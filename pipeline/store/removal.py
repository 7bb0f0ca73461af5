"""Moving results out of the tables, into a results folder of their own under `set_aside/`."""

import secrets
from datetime import UTC, datetime
from pathlib import Path

from pipeline.errors import InputError
from pipeline.store import merging
from pipeline.store.catalog import DropSets
from pipeline.store.folder import Folder
from pipeline.store.merging import Merge
from pipeline.store.parts import COUNTED, Held
from pipeline.store.writer import Writer


def remove(writer: Writer, chosen: Held, whole_configs: set[str]) -> Path:
    """Returns the new folder. A part's chosen rows are safe there before it is replaced."""
    stamp = datetime.now(UTC).strftime("%Y%m%d-%H%M%S")
    aside = Folder(writer.folder.aside / f"removed-{stamp}-{secrets.token_hex(2)}")
    matching = DropSets(chosen)
    with writer.changing():
        writer.mend()
        # Where locks do not work, a run beside us may merge a part away first.
        while found := [
            (part, going)
            for part in writer.catalog.newest_first()
            if merging.count(going := {each: matching.among(part.held[each]) for each in COUNTED})
        ]:
            if not all(merging.is_known(part) for part, _ in found):
                raise InputError("a later release stored some of these rows: upgrade pilotcore")
            for part, going in found:
                try:
                    removed = Merge.of(writer.folder, [(part, going)]).with_contents().run()
                    aside.create(part.runs[-1])
                    aside.write_drafts(removed)
                    aside.publish(removed.part.name)
                    keep = {each: matching.among(part.held[each], False) for each in COUNTED}
                    writer.rewrite(part, keep)
                except FileNotFoundError:
                    if writer.folder.file("drops", part.name).exists():
                        raise
            writer.catalog.refresh()
        pending = writer.folder.note("pending")
        writer.folder.write_note(
            "pending", {key: pending[key] for key in pending.keys() - whole_configs}
        )
    return aside.root
