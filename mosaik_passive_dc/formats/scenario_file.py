"""Reads scenario files, however they were saved, and the examples that ship with the package."""

from __future__ import annotations

import contextlib
import gc
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rtoml

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.scenario_tables import scenario_in_folder
from mosaik_passive_dc.formats.text_file import GUESSED, read_text
from mosaik_passive_dc.model.refusals import show, suggest
from mosaik_passive_dc.model.scenario import Scenario

_IF_WRONG = "If that is wrong, save it as UTF-8 or begin it with a line like `# encoding: cp1251`."
_EXAMPLES = Path(__file__).parents[1] / "examples"


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read and check a scenario file. Raises InputError, which lists every mistake."""
    text, guessed = read_text(path)
    try:
        with _no_collection():
            scenario = scenario_in_folder(_parse(text, str(path)), Path(path).parent)
    except InputError as error:
        if guessed:
            raise InputError(f"{error}\nThe file {GUESSED}. {_IF_WRONG}") from None
        raise
    elements = (*scenario.dgus, *scenario.loads, *scenario.lines) if guessed else ()
    names = [element.name for element in elements] + (scenario.buses if guessed else [])
    if unsure := [name for name in names if not name.isascii() and name in text]:
        scenario.warnings.append(f"The file {GUESSED}, giving the name {unsure[0]!r}. {_IF_WRONG}")
    return scenario


def load_example(name: str) -> Scenario:
    """Return one of the scenarios that `mosaik-passive-dc example` lists."""
    return scenario_in_folder(_parse(example_text(name), name), _EXAMPLES)


def example_names() -> list[str]:
    """The names of the examples."""
    return sorted(file.name[:-5] for file in _EXAMPLES.iterdir() if file.name.endswith(".toml"))


def example_text(name: str) -> str:
    """The file of an example."""
    if name not in example_names():
        raise InputError(f"There is no example {name!r}; {suggest(name, example_names())}")
    return (_EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")


def deliver_example_files(name: str, folder: Path) -> list[str]:
    """Write the files that an example reads into a folder, and say what was done."""
    said = []
    profiles = _parse(example_text(name), name).get("profile", ())
    for file in dict.fromkeys(profile["file"] for profile in profiles):
        source, path = _EXAMPLES / file, folder / file
        data = source.read_bytes()
        try:
            if not (path.is_file() and path.read_bytes() == data):
                with path.open("xb") as copy:
                    copy.write(data)
            said.append(f"Its profile is in {path}; keep it beside the scenario.")
        except FileExistsError:
            said.append(f"{path} is another file and was kept; the example's own is {source}.")
        except OSError as error:
            said.append(f"{path} cannot be written ({error.strerror}); copy it from {source}.")
    return said


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """A large grid's tables hold no garbage, and looking for some takes a third of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _parse(text: str, path: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        return rtoml.loads(text)
    # tomllib is five times slower, but has the last word on what is wrong and where.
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
