"""Turns pydantic's findings into messages that name the element, the value and the remedy."""

from __future__ import annotations

import difflib
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.slips import key_advice

T = TypeVar("T", bound=BaseModel)
_MAX_SHOWN = 100
_REASONS = {
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than_equal": "must be at most {le:g}",
    "literal_error": "must be {expected}",
    "string_type": "must be text in quotes",
    "int_type": "must be a whole number",
    "tuple_type": "must be a list in square brackets",
    "too_long": "must have {max_length} entries",
    "too_short": "must not be empty",
}


def show(value: object) -> str:
    """Quote a user's value, briefly."""
    text = repr(value) if isinstance(value, str) else " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(word: str, choices: Collection[str]) -> str:
    """Name the valid choice nearest to `word`, or list the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    lower = word[:200].lower()
    # Among very many names, compare only with those that sort next to the word.
    ordered = sorted([*by_lower, lower]) if len(by_lower) > 2000 else None
    at = ordered.index(lower) if ordered else 0
    pool = (
        [c for c in ordered[max(at - 500, 0) : at + 500] if c in by_lower] if ordered else by_lower
    )
    if close := difflib.get_close_matches(lower, pool, n=1):
        return f"did you mean {by_lower[close[0]]!r}?"
    listed = ", ".join(itertools.islice(choices, 20))
    return f"choose from {listed}{', ...' if len(choices) > 20 else ''}"


def unknown_key(key: str, model: type[BaseModel]) -> str:
    """Say that a table has no such key, and which one is probably meant."""
    keys = [field.alias or name for name, field in model.model_fields.items()]
    return f"unknown key {show(key)}; {key_advice(key, keys) or suggest(key, keys)}"


def explain(error: ErrorDetails, path: Sequence[str | int], model: type[BaseModel]) -> str:
    """Say what is wrong at `path` within a table of the given model."""
    kind = error["type"]
    if not path:
        if kind == "value_error":
            return str(error["ctx"]["error"])
        return f"{show(error['input'])} must be a table of keys and values"
    key = str(path[0])
    if kind == "extra_forbidden":
        return unknown_key(key, model)
    if kind == "missing":
        if len(path) > 1:
            return f"{key} = {show(error['input'])} has too few entries"
        return f"{key} is missing; add it"
    if kind == "value_error":
        reason = str(error["ctx"]["error"])
    elif kind in _REASONS:
        reason = _REASONS[kind].format(**error.get("ctx", {}))
        if error.get("ctx") == {"le": 1}:
            reason += '; write a percentage as in "50 %"'
    else:
        reason = f"is not valid ({error['msg']})"
    return f"{key} = {show(error['input'])} {reason}"


def refuse(problems: Sequence[str], kind: type[InputError] = InputError) -> None:
    """Raise one error for all problems, if there are any."""
    lines = [line if line[-1] in ".?" else line + "." for line in dict.fromkeys(problems)]
    if len(lines) > _MAX_SHOWN:
        lines[_MAX_SHOWN:] = [f"... and {len(lines) - _MAX_SHOWN} more."]
    if lines:
        raise kind("\n".join(lines))


def validated(
    model: type[T], values: Mapping[str, object], fallback_label: str, *, by_name: bool = True
) -> T:
    """Build one table from a caller's values, or raise InputError with all that is wrong."""
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        errors = failure.errors()
    label = label_of(values, fallback_label) if by_name else fallback_label
    refuse([f"{label}: {explain(error, error['loc'], model)}" for error in errors])
    raise AssertionError("pydantic reported no error")


def label_of(table: object, fallback: str) -> str:
    """What to call a table in a message: its name if it has a usable one."""
    name = table.get("name") if isinstance(table, Mapping) else None
    usable = isinstance(name, str) and name.strip() and name.isprintable() and len(name) <= 200
    return str(name) if usable else fallback
