"""What is known of a source's design, as summary.json and mosaik's `extra_info` carry it."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mosaik_passive_dc.arrays import Complexes
from mosaik_passive_dc.control.frequency.impedance import Impedance, least_damping
from mosaik_passive_dc.control.frequency.margin import Window, port_of
from mosaik_passive_dc.control.frequency.tolerances import Tolerances


@dataclass(frozen=True, eq=False)
class DesignSummary:
    """The fields are the keys of a DGU in summary.json, in their order.

    The defaults describe a source of which nothing is known. Two summaries are equal if they give
    the same dict.
    """

    #: K. It is one flat row for a source with one input.
    gains: list[float] | list[list[float]] | None = None
    control_cost: float | None = None
    max_control_cost: float | None = None
    storage: list[list[float]] | None = None
    #: These four are about the loop as it runs, with its delay.
    certified: bool = False
    passive: bool = False
    strictly_passive: bool = False
    optimal: bool = False
    #: These three are as in a `Certificate`.
    passivity_margin: float | None = None
    optimality_margin: float | None = None
    port_error: float | None = None
    #: rad/s: of the source alone, slowest first.
    poles: tuple[complex, ...] = ()
    controller: str | None = None
    converter: str | None = None
    #: Hz.
    sample_rate: float | None = None
    least_sample_rate: float | None = None
    window: Window = None
    #: The least damping ratio among the poles.
    damping: float | None = None
    tolerances: Tolerances | None = None
    impedance: Impedance | None = None
    #: False for a summary of the first release, which had no windows. It is no key of the file.
    window_is_known: bool = True

    def with_poles(self, poles: Complexes) -> DesignSummary:
        """With these poles and their damping."""
        return replace(self, poles=tuple(poles.tolist()), damping=float(least_damping(poles)))

    def with_impedance(self, impedance: Impedance | None) -> DesignSummary:
        """With this small-signal model, if there is one, and its poles, damping and window."""
        if impedance is None:
            return self
        port = port_of(impedance)
        window = None if port is None else port.margin.window
        return replace(self.with_poles(impedance.poles), window=window, impedance=impedance)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, for `from_dict`."""
        plain = {key: getattr(self, key) for key in _KEYS}
        plain["poles"] = [[pole.real, pole.imag] for pole in self.poles]
        plain["impedance"] = None if self.impedance is None else self.impedance.to_dict()
        return plain

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> DesignSummary:
        """Read what `to_dict` gave in any release. The keys that it lacks get their defaults."""
        given = {key: plain[key] for key in _KEYS if key in plain}
        # A file holds null for a number that is not finite, and NumPy reads that as NaN.
        poles = np.array(given.get("poles") or (), dtype=float).tolist()
        given["poles"] = tuple(complex(real, imaginary) for real, imaginary in poles)
        if given.get("impedance"):
            given["impedance"] = Impedance.from_dict(given["impedance"])
        return cls(**given, window_is_known="window" in plain)

    @functools.cached_property
    def _contents(self) -> dict[str, Any]:
        return self.to_dict()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DesignSummary) and self._contents == other._contents

    def __hash__(self) -> int:
        return hash(self.poles)


_KEYS = [field.name for field in fields(DesignSummary) if field.name != "window_is_known"]
#: By the name of a DGU.
Designs = Mapping[str, DesignSummary]


def designs_from_dicts(designs: Mapping[str, Mapping[str, Any]]) -> dict[str, DesignSummary]:
    """Read each DGU's design. One that thousands of DGUs share is read once, and stays shared."""
    read: dict[str, DesignSummary] = {}
    # Dicts cannot be hashed, so they are compared only with those that have the same slowest pole.
    seen: dict[tuple[float, ...], list[tuple[Mapping[str, Any], DesignSummary]]] = {}
    previous = None
    for name, plain in designs.items():
        if previous is None or plain is not previous[0]:
            poles = plain.get("poles")
            similar = seen.setdefault(tuple(poles[0]) if poles else (), [])
            previous = next((pair for pair in similar if pair[0] == plain), None)
            if previous is None:
                previous = plain, DesignSummary.from_dict(plain)
                similar.append(previous)
        read[name] = previous[1]
    return read


def designs_to_dicts(designs: Designs) -> dict[str, dict[str, Any]]:
    """Undo `designs_from_dicts`. DGUs that share a design share its dict."""
    distinct = {id(design): design for design in designs.values()}
    plain = {key: design.to_dict() for key, design in distinct.items()}
    return {name: plain[id(design)] for name, design in designs.items()}
