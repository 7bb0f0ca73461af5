"""The version of the code and files behind a row."""

import hashlib
import re
from typing import NamedTuple, Self

from pilotcore.links.fadings import is_simulated
from pilotcore.links.link import Link, OpenKeys

# Raise this with a change to how all drops are seeded, drawn or scored. Stored rows then go unused.
MODEL_REVISION = 1

_MARKS = ("", ".", "-", "+", "@", "~", ":")  # before each field in the text, unless it is empty


class Revision(NamedTuple):
    """What the column `revision` holds.

    >>> revision = Revision.parse("1.3f9a+07c2")
    >>> revision.inputs, str(revision.of_code)
    ('07c2', '1.3f9a')
    """

    model: str
    code: str  # a built-in design's REVISION, or a hash of a user's code
    listed: str = ""  # a hash of the files that are listed in `_watch_`
    inputs: str = ""  # a hash of other files that the design reads
    behaviour: str = ""  # set once the same code and files were seen to give other pilots
    scoring: str = ""  # set for a processing whose scores were corrected
    open_keys: str = ""  # the values of those that a user's design may bring into effect

    @classmethod
    def current(cls, code: object, listed: str = "", open_keys: OpenKeys = ()) -> Self:
        """Return a revision of this code under today's `MODEL_REVISION`."""
        words = "_".join(str(value).replace("-", "m").replace(".", "p") for _, value in open_keys)
        return cls(str(MODEL_REVISION), str(code), listed, open_keys=words.replace("None", "unset"))

    @classmethod
    def parse(cls, text: str) -> Self:
        """Return the revision that `str` has turned into this text."""
        fields = dict(re.findall(r"(\W?)(\w+)", text))
        return cls(*(fields.get(mark, "") for mark in _MARKS))

    def __str__(self) -> str:
        return "".join(mark + field for mark, field in zip(_MARKS, self, strict=True) if field)

    @property
    def of_code(self) -> "Revision":
        """The revision of the model and of the code alone."""
        return Revision(self.model, self.code)

    @property
    def of_design(self) -> "Revision":
        """The revision without the scoring's, which is the same at every point."""
        return self._replace(scoring="")

    @property
    def of_point(self) -> str:
        """What the designs at one point must share for their scores to be comparable."""
        return str(Revision(self.model, "", scoring=self.scoring))


def scoring_revision(link: Link, fading: str) -> str:
    """Return today's `Revision.scoring` for a resolved processing."""
    # Revision 1 chose these powers for the other capacity bound, and let these BSs share draws.
    equalises_draws = link.is_max_min and link.capacity_bound == "instantaneous"
    adds_draws = link.is_cooperative and not link.is_centralised and is_simulated(link, fading)
    return "2" if equalises_draws or adds_draws else ""


def short_hash(value: object) -> str:
    """Return a field for a revision, from a value's `repr`."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]
