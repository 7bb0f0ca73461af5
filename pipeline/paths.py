"""Paths as users write them."""

import os
import re
from pathlib import Path

from pipeline.errors import InputError


def local_path(location: str | os.PathLike[str]) -> Path:
    """Return the path with `~` expanded, and refuse a URL.

    >>> local_path("run-12:30").name
    'run-12:30'
    """
    # A `Path` has already made one slash of a URL's two. One letter is a Windows drive.
    slashes = "//" if isinstance(location, str) else "/"
    text = os.fspath(location)
    is_url = re.match(rf"[A-Za-z][A-Za-z\d+.-]+:{slashes}", text)
    if is_url and not Path(text).exists():
        raise InputError(f"{text} is a URL, which pilotcore cannot open: give a local path")
    return Path(text).expanduser()
