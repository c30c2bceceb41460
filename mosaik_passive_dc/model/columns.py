"""The columns of a result, and the patterns that choose among them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

TIME = "time[s]"
#: The recorded outputs of each kind of element.
RECORDED = {
    "bus": ("V[V]",),
    "dgu": ("V[V]", "I_filter[A]", "I_out[A]", "U[V]", "P_out[W]"),
    "load": ("P[W]",),
    "line": ("I[A]", "P_loss[W]"),
}


def all_columns(tables: Mapping[str, Mapping[str, Mapping[str, object]]]) -> list[str]:
    """List every column of a grid, given the tables of its elements by kind and name."""
    return [
        f"{name}.{attribute}"
        for kind, attributes in RECORDED.items()
        for name, table in tables[kind].items()
        for attribute in (*attributes, *["SOC"] * (kind == "dgu" and "energy_capacity" in table))
    ]


def split_column(column: str) -> tuple[str, str]:
    """Return a column's element and attribute. A name may hold dots; an attribute has none."""
    name, _, attribute = column.rpartition(".")
    return name, attribute


def select(patterns: Sequence[str], texts: Iterable[str]) -> list[str]:
    """Keep the texts that match one of the patterns, in which only * is special."""
    exact = {pattern for pattern in patterns if "*" not in pattern}
    wild = [pattern.split("*") for pattern in patterns if "*" in pattern]
    if not wild:
        return [text for text in texts if text in exact]
    return [text for text in texts if text in exact or any(_fits(text, parts) for parts in wild)]


def _fits(text: str, parts: list[str]) -> bool:
    # A scan from the left, because a regular expression with many stars can backtrack for hours.
    if not text.startswith(parts[0]):
        return False
    position = len(parts[0])
    for part in parts[1:-1]:
        position = text.find(part, position)
        if position < 0:
            return False
        position += len(part)
    return text.endswith(parts[-1], position)
