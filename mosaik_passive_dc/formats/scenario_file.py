"""Reads scenario files, however they were saved, and the examples that ship with the package."""

from __future__ import annotations

import codecs
import importlib.resources
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show, suggest
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.model.validation import scenario_from_dict

MAX_FILE_SIZE = 64 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DECLARED = re.compile(rb"#[^\r\n]*?coding\s*[:=]\s*([\w-]{1,30})")
_GUESSED = "The file is not UTF-8 and was read as Windows-1252"
_IF_WRONG = "If that is wrong, save it as UTF-8 or begin it with a line like `# encoding: cp1251`."
_EXAMPLES = importlib.resources.files("mosaik_passive_dc") / "examples"


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read and check a scenario file. Raises InputError, which lists every mistake."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path.") from None
    if len(data) > MAX_FILE_SIZE:
        raise InputError(f"{path}: is larger than {MAX_FILE_SIZE >> 20} MiB; split the scenario.")
    text, guessed = _decode(data, str(path))
    try:
        scenario = scenario_from_dict(_parse(text, str(path)))
    except InputError as error:
        if guessed:
            raise InputError(f"{error}\n{_GUESSED}. {_IF_WRONG}") from None
        raise
    elements = (*scenario.dgus, *scenario.loads, *scenario.lines) if guessed else ()
    names = [element.name for element in elements] + (scenario.buses if guessed else [])
    if unsure := [name for name in names if not name.isascii()]:
        scenario.warnings.append(f"{_GUESSED}, giving the name {unsure[0]!r}. {_IF_WRONG}")
    return scenario


def load_example(name: str) -> Scenario:
    """Return one of the scenarios that `mosaik-passive-dc example` lists."""
    return scenario_from_dict(tomllib.loads(example_text(name)))


def example_names() -> list[str]:
    """The names of the examples."""
    return sorted(file.name[:-5] for file in _EXAMPLES.iterdir() if file.name.endswith(".toml"))


def example_text(name: str) -> str:
    """The file of an example."""
    if name not in example_names():
        raise InputError(f"There is no example {name!r}; {suggest(name, example_names())}")
    return (_EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")


def _decode(data: bytes, path: str) -> tuple[str, bool]:
    """Return the text, and whether its encoding is a guess."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:  # UTF-16 without its mark.
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    guessed = False
    if encoding is None:
        try:
            return data.decode(), False
        except UnicodeDecodeError:
            declared = _DECLARED.match(data)
            encoding, guessed = (declared[1].decode(), False) if declared else ("cp1252", True)
    try:
        # A code page's unassigned bytes may stand in comments. In a name they get the warning.
        return data.decode(encoding, "replace" if guessed else "strict"), guessed
    except (UnicodeError, LookupError):
        raise InputError(f"{path}: is not text in {encoding}; save it as UTF-8.") from None


def _parse(text: str, path: str) -> dict[str, Any]:
    # Ctrl-Z ends files of some DOS tools; spaces of other widths come from pasted documents.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub("[\xa0\u2009\u202f]", " ", text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        line = lines[int(place[1]) - 1 if place else -1].strip()
        raise InputError(
            f"{path}: is not valid TOML: {error}, in {show(line)}; {_hint(line)}."
        ) from None


def _hint(line: str) -> str:
    value = line.partition("=")[2].partition("#")[0].strip()
    if line.startswith("```"):
        return "remove the Markdown fences around the scenario"
    if re.search("[“”„‘’]", value):
        return 'use straight quotes (")'
    if re.fullmatch(r"[+-]?[\d.]+,\d+.*", value):
        return "use a decimal point and no thousands separator"
    if value.lower() in ("true", "false"):
        return "write true and false in lower case, and each key once"
    if re.fullmatch(r"[+-]?(\.\d+|\d+\.)([eE].*)?", value):
        return "put a digit on both sides of the decimal point"
    if value and value[0] not in "\"'[{" and not re.fullmatch(r"[\d.eE+_-]+", value):
        return f'put names and values with units in quotes, as in "{value[:40]}"'
    return (
        "write one `key = value` on each line, each key once, and [[double brackets]] on elements"
    )
