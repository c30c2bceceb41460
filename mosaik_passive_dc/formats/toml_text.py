"""Writes a scenario as the text of its file."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Mapping
from typing import Any


def toml_text(tables: Mapping[str, Any]) -> str:
    """Write the result of `Scenario.to_dict`. Its values look the same in JSON and in TOML."""
    blocks = []
    for section, content in tables.items():
        if isinstance(content, list):
            blocks += [_block(f"[[{section}]]", table) for table in content]
        else:
            blocks.append(_block(f"[{section}]", content))
    return "\n\n".join(blocks) + "\n"


def _block(header: str, table: Mapping[str, object]) -> str:
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()]
    return "\n".join([header, *lines])


def toml_value(text: str) -> Any:
    """The TOML value that a text spells, or else the text, which may be a value with a unit."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
        json.dumps(value, allow_nan=False)  # It raises for a date, inf or nan, which stay text.
    except (ValueError, TypeError):
        return text
    return value
