"""Reads a text file, however it was saved."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path
from typing import NamedTuple

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show

MAX_FILE_SIZE = 64 * 2**20
GUESSED = "is not UTF-8 and was read as Windows-1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_DECLARED = re.compile(rb"#[^\r\n]*?coding\s*[:=]\s*([\w-]{1,30})")


class Text(NamedTuple):
    """A file's content, with \\n as its line end."""

    text: str
    #: Whether the encoding is a guess.
    guessed: bool


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> Text:
    """Read a file. `encoding` counts unless the file begins with a byte-order mark."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path.") from None
    if len(data) > MAX_FILE_SIZE:
        raise InputError(f"{path}: is larger than {MAX_FILE_SIZE >> 20} MiB; split it.")
    if data.startswith(_PACKED):
        raise InputError(f"{path}: is a workbook or an archive; unpack it, or save it as text.")
    text, guessed = _decode(data, encoding, str(path))
    # Ctrl-Z ends files of some DOS tools; spaces of other widths come from pasted documents.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return Text(text if text.isascii() else re.sub("[\xa0\u2009\u202f]", " ", text), guessed)


def _decode(data: bytes, given: str | None, path: str) -> Text:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), given)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 20:  # UTF-16, unmarked.
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    guessed = False
    if encoding is None:
        try:
            return Text(data.decode(), False)
        except UnicodeDecodeError:
            declared = _DECLARED.match(data)
            encoding, guessed = (declared[1].decode(), False) if declared else ("cp1252", True)
    try:
        # A code page's unassigned bytes may stand in comments. In a name they get the warning.
        return Text(data.decode(encoding, "replace" if guessed else "strict"), guessed)
    except LookupError:
        raise InputError(
            f'{path}: the encoding {show(encoding)} is unknown; name one such as "cp1251".'
        ) from None
    except ValueError:
        raise InputError(f"{path}: is not text in {encoding}; save it as UTF-8.") from None
