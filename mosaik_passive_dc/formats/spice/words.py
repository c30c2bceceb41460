"""ngspice's syntax. Elements and inner nodes are named by numbers; users' names go in comments."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

_PLAIN = re.compile(r"[a-z][a-z0-9]{0,30}")
#: These mean something even as a source's node or in quotes: the ground, the axis, a source's
#: small-signal value, and groups of vectors.
_SPECIAL = re.compile(r"gnd|time|ac|all.?")


class Node(NamedTuple):
    """A bus in the netlist."""

    #: What elements and expressions call it.
    inner: str
    #: What the output calls it.
    shown: str


def nodes_of(buses: Sequence[str]) -> dict[str, Node]:
    """A bus keeps its name in the output if that is a plain lower-case word.

    A word without a digit may be one of ngspice's operators or functions, so no expression holds
    it: it is only a second name for a numbered node.
    """
    nodes = {}
    for k, bus in enumerate(buses, 1):
        shown = bus if _PLAIN.fullmatch(bus) and not _SPECIAL.fullmatch(bus) else f"bus_{k}"
        nodes[bus] = Node(f"bus_{k}" if shown.isalpha() else shown, shown)
    return nodes


def comment(text: str, name: str) -> str:
    """JSON escapes leave one line of printable ASCII, so a name cannot become a command."""
    return f"* {text} {json.dumps(name)}"


def weighted(*terms: tuple[float, str]) -> str:
    """The sum of factor·expression."""
    return "(" + ("+".join(f"({factor!r})*{text}" for factor, text in terms if factor) or "0") + ")"
