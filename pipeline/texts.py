"""Decoding text files as editors and spreadsheets save them."""

import codecs
import re

_STRAY = re.compile("[\udc80-\udcff]")  # bytes that are not UTF-8, as Python escapes them
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes) -> str:
    """Decode UTF-8, 16 or 32, and else Windows-1252. Every line ends in a line feed.

    >>> decode("Süd,Süd,".encode() + "Süd".encode("cp1252"))
    'Süd,Süd,Süd'
    """
    marked = (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark))
    encoding = next(marked, "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Only names can hold such bytes, so a wrong code page cannot change a number.
        text = content.decode("cp1252", errors="replace")
        # A few stray bytes in UTF-8 must not turn its other accents into other names.
        mixed = content.decode("utf-8", errors="surrogateescape")
        if len(content) - len(mixed) > len(_STRAY.findall(mixed)):
            text = _STRAY.sub(
                lambda byte: bytes([ord(byte[0]) % 256]).decode("cp1252", "replace"), mixed
            )
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
