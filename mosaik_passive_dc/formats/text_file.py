"""Reads a text file, however it was saved."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show

_MEBIBYTE = 2**20
MAX_FILE_SIZE = 64 * _MEBIBYTE
#: The part of a message that says that the encoding is a guess.
GUESSED = "is not UTF-8 and was read as Windows-1252"
#: UTF-32 comes first, because one of its marks begins with one of UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
#: How ZIP (and so xlsx), xls and gzip files begin.
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
#: A first line such as "# encoding: cp1251".
_DECLARATION = re.compile(rb"#[^\r\n]*?coding\s*[:=]\s*([\w-]{1,30})")
#: A file without a mark is UTF-16 if, of so many first bytes, more than one in so many is zero.
_SAMPLED_BYTES, _BYTES_PER_ZERO = 200, 20
#: Some DOS tools end a file with Ctrl-Z.
_CTRL_Z = "\x1a"
#: No-break and narrow spaces, which come from pasted documents.
_OTHER_SPACES = re.compile("[\xa0\u2009\u202f]")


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
        raise InputError(f"{path}: is larger than {MAX_FILE_SIZE // _MEBIBYTE} MiB; split it.")
    if data.startswith(_ARCHIVE_SIGNATURES):
        raise InputError(f"{path}: is a workbook or an archive; unpack it, or save it as text.")
    text, guessed = _decode(data, encoding, str(path))
    text = text.lstrip("\ufeff").rstrip(_CTRL_Z).replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = _OTHER_SPACES.sub(" ", text)
    return Text(text, guessed)


def _decode(data: bytes, given: str | None, path: str) -> Text:
    """Take the first that applies: a mark, `given`, UTF-16, UTF-8, a declaration, Windows-1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), given)
    if encoding is None:
        encoding = _unmarked_utf_16(data)
    if encoding is not None:
        return _decode_as(data, encoding, path)
    with contextlib.suppress(UnicodeDecodeError):
        return Text(data.decode("utf-8"), guessed=False)
    if declaration := _DECLARATION.match(data):
        return _decode_as(data, declaration[1].decode(), path)
    # A code page's unassigned bytes may stand in comments. In a name they get the warning.
    return Text(data.decode("cp1252", errors="replace"), guessed=True)


def _unmarked_utf_16(data: bytes) -> str | None:
    """In UTF-16, one byte of each ASCII character is zero, and its place gives the byte order."""
    sample = data[:_SAMPLED_BYTES]
    if sample.count(0) * _BYTES_PER_ZERO <= len(sample):
        return None
    return "utf-16-be" if sample[0::2].count(0) > sample[1::2].count(0) else "utf-16-le"


def _decode_as(data: bytes, encoding: str, path: str) -> Text:
    try:
        return Text(data.decode(encoding), guessed=False)
    except LookupError:
        raise InputError(
            f'{path}: the encoding {show(encoding)} is unknown; name one such as "cp1251".'
        ) from None
    except ValueError:
        raise InputError(f"{path}: is not text in {encoding}; save it as UTF-8.") from None
