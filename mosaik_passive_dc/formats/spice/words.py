"""ngspice's syntax. Elements and inner nodes are named by numbers; users' names go in comments."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

#: A bus's name that ngspice takes as it is.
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
        numbered = f"bus_{k}"
        if not _PLAIN.fullmatch(bus) or _SPECIAL.fullmatch(bus):
            nodes[bus] = Node(inner=numbered, shown=numbered)
        elif bus.isalpha():
            nodes[bus] = Node(inner=numbered, shown=bus)
        else:
            nodes[bus] = Node(inner=bus, shown=bus)
    return nodes


def comment(text: str, name: str) -> str:
    """JSON escapes leave one line of printable ASCII, so a name cannot become a command."""
    return f"* {text} {json.dumps(name)}"


def weighted(*terms: tuple[float, str]) -> str:
    """The sum of factor·expression, in brackets."""
    products = [f"({factor!r})*{text}" for factor, text in terms if factor != 0]
    return f"({'+'.join(products)})" if products else "(0)"
