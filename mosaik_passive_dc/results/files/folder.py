"""An output folder that holds one run's files at a time and leaves all other files alone."""

from __future__ import annotations

import codecs
import contextlib
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic_core import from_json, to_json

from mosaik_passive_dc.errors import InputError, RunError
from mosaik_passive_dc.results.outcome import PRODUCT


class Folder:
    """New files are written to a hidden subfolder and moved into place together.

    The `index` is a JSON file that lists the others. Only listed files are ever replaced.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        index: str,
        known: Collection[str],
        planned: Collection[str],
    ) -> None:
        """`known` are all files that such a folder can have, `planned` those to be written."""
        self.path = Path(path)
        self._index = index
        self._known = known
        self._planned = planned

    def __enter__(self) -> Self:
        self._created = [p for p in (self.path, *self.path.parents) if not p.exists()]
        #: Whether the staged files must outlive a commit that has failed.
        self._keep = False
        self._refuse_foreign()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self.staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=self.path))
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot hold the results ({error.strerror}); choose another folder."
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        if not self._keep:
            shutil.rmtree(self.staging, ignore_errors=True)
        for folder in self._created:
            if not any(folder.iterdir()):
                folder.rmdir()

    def commit(self, contents: Mapping[str, Any]) -> None:
        """Replace the previous run by the staged files and an index with these contents."""
        files = sorted(file.name for file in self.staging.iterdir())
        with (self.staging / self._index).open("wb") as index:
            index.writelines(_dump({**contents, "files": files}))
        self._keep = True
        try:
            self._refuse_foreign()
            # In this order the files that are present always belong to the index.
            for name in self._ours() - {self._index}:
                (self.path / name).unlink(missing_ok=True)
            for name in (self._index, *files):
                (self.staging / name).replace(self.path / name)
        except (InputError, OSError) as error:
            raise RunError(f"{error} The new results are in {self.staging}.") from None
        self._keep = False

    def _ours(self) -> set[str]:
        """The files that an earlier run wrote here."""
        try:
            index = _heading((self.path / self._index).read_bytes())
            listed = set(index["files"]) & set(self._known)
            return {self._index, *listed} if index["product"] == PRODUCT else set()
        except (OSError, ValueError, KeyError, TypeError):
            return set()

    def _refuse_foreign(self) -> None:
        for name in {self._index, *self._planned} - self._ours():
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name}: was not written by {PRODUCT} and would be overwritten; "
                    "move it, or choose another folder."
                )


def _heading(index: bytes) -> Any:
    """An index's product and files. As `_dump` lays it out, the bulk between them is not parsed."""
    first, last = index.find(b",\n"), index.rfind(b',\n  "files": ')
    with contextlib.suppress(ValueError):
        if index.startswith(b'{\n  "product": ') and 0 < first <= last:
            return from_json(index[:first] + index[last:])
    return from_json(index.removeprefix(codecs.BOM_UTF8))


def _dump(contents: Mapping[str, Any]) -> Iterator[bytes]:
    """JSON with a line for each entry of the top two levels: readable, and quick to write."""

    def text(value: object) -> bytes:
        return to_json(value, inf_nan_mode="null")

    for place, (key, value) in enumerate(contents.items()):
        yield b"%s\n  %s: " % (b"," if place else b"{", text(key))
        if isinstance(value, dict) and value:
            opening, closing = b"{", b"}"
            entries = (b"%s: %s" % (text(k), text(v)) for k, v in value.items())
        elif isinstance(value, list) and value:
            opening, closing = b"[", b"]"
            entries = (text(item) for item in value)
        else:
            yield text(value)
            continue
        for k, entry in enumerate(entries):
            yield b"%s\n    %s" % (b"," if k else opening, entry)
        yield b"\n  " + closing
    yield b"\n}\n"
