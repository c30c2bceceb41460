"""Reads scenario files, however they were saved, and the examples that ship with the package."""

from __future__ import annotations

import contextlib
import gc
import os
import re
from collections.abc import Iterator
from pathlib import Path

import rtoml

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.formats.scenario_tables import scenario_in_folder
from mosaik_passive_dc.formats.text_file import GUESSED, read_text
from mosaik_passive_dc.model.checks.raw import RawTable
from mosaik_passive_dc.model.refusals import show, suggest
from mosaik_passive_dc.model.scenario import Scenario

_IF_WRONG = "If that is wrong, save it as UTF-8 or begin it with a line like `# encoding: cp1251`."
_EXAMPLES = Path(__file__).parents[1] / "examples"
#: A hint quotes at most this many characters of a value.
_MAX_QUOTED = 40


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read and check a scenario file. Raises InputError, which lists every mistake."""
    text, guessed = read_text(path)
    try:
        with _without_garbage_collection():
            scenario = scenario_in_folder(_parse(text, str(path)), Path(path).parent)
    except InputError as error:
        if guessed:
            raise InputError(f"{error}\nThe file {GUESSED}. {_IF_WRONG}") from None
        raise
    if guessed and (name := _first_non_ascii_name(scenario, text)):
        scenario.warnings.append(f"The file {GUESSED}, giving the name {name!r}. {_IF_WRONG}")
    return scenario


def _first_non_ascii_name(scenario: Scenario, text: str) -> str | None:
    """Only the names in the file's own text count. A CSV file has its own encoding."""
    names = [element.name for element in (*scenario.dgus, *scenario.loads, *scenario.lines)]
    names += scenario.buses
    return next((name for name in names if not name.isascii() and name in text), None)


def load_example(name: str) -> Scenario:
    """Return one of the scenarios that `mosaik-passive-dc example` lists."""
    return scenario_in_folder(_parse(example_text(name), name), _EXAMPLES)


def example_names() -> list[str]:
    """The names of the examples."""
    return sorted(file.stem for file in _EXAMPLES.glob("*.toml"))


def example_text(name: str) -> str:
    """The file of an example."""
    if name not in example_names():
        raise InputError(f"There is no example {name!r}; {suggest(name, example_names())}")
    return (_EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")


def deliver_example_files(name: str, folder: Path) -> list[str]:
    """Write the files that an example reads into a folder, and say what was done."""
    messages = []
    profiles = _parse(example_text(name), name).get("profile", ())
    for file in dict.fromkeys(profile["file"] for profile in profiles):
        source, path = _EXAMPLES / file, folder / file
        data = source.read_bytes()
        try:
            if not (path.is_file() and path.read_bytes() == data):
                with path.open("xb") as copy:
                    copy.write(data)
            messages.append(f"Its profile is in {path}; keep it beside the scenario.")
        except FileExistsError:
            messages.append(f"{path} is another file and was kept; the example's own is {source}.")
        except OSError as error:
            messages.append(f"{path} cannot be written ({error.strerror}); copy it from {source}.")
    return messages


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A large grid's tables hold no garbage, and looking for some takes a third of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _parse(text: str, path: str) -> RawTable:
    with contextlib.suppress(ValueError):
        return rtoml.loads(text)
    # tomllib is five times slower, but its errors say more exactly what is wrong and where.
    import tomllib

    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        # An error that names no line is at the end of the file.
        line = (lines[int(place[1]) - 1] if place else lines[-1]).strip()
        raise InputError(
            f"{path}: is not valid TOML: {error}, in {show(line)}; {_hint(line)}."
        ) from None


def _hint(line: str) -> str:
    """The likely remedy for a line that is not valid TOML."""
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
        return f'put names and values with units in quotes, as in "{value[:_MAX_QUOTED]}"'
    return (
        "write one `key = value` on each line, each key once, and [[double brackets]] on elements"
    )
