"""The version of the code and files behind a row."""

import hashlib
import re
from typing import NamedTuple, Self

# Raise this with any change to how drops are seeded, drawn or scored. Stored rows then go unused.
MODEL_REVISION = 1

_MARKS = ("", ".", "-", "+", "@")  # before each field in the text, unless it is empty


class Revision(NamedTuple):
    """What the column `revision` holds.

    >>> revision = Revision.parse("1.3f9a+07c2")
    >>> revision.inputs, str(revision.of_code)
    ('07c2', '1.3f9a')
    """

    model: str
    code: str  # a built-in design's REVISION, or a hash of a user's code
    listed: str = ""  # a hash of the files that the user listed in `_watch_`
    inputs: str = ""  # a hash of other files that the design reads
    behaviour: str = ""  # set once the same code and files were seen to give other pilots

    @classmethod
    def current(cls, code: object, listed: str = "") -> Self:
        """Return a revision of this code under today's `MODEL_REVISION`."""
        return cls(str(MODEL_REVISION), str(code), listed)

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


def short_hash(value: object) -> str:
    """Return a field for a revision, from a value's `repr`."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]
