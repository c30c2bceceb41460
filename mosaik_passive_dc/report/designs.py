"""Designs and windows in words. A design is what `Design.to_dict` gave, in any release."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mosaik_passive_dc.devices.converters import CONVERTERS
from mosaik_passive_dc.report.listing import Listing, listing
from mosaik_passive_dc.report.words import duration, figure, listed, quantity

Plain = Mapping[str, Any]
_PARTS = {"resistance": "r", "inductance": "l", "capacitance": "c"}


class Alike(NamedTuple):
    """The DGUs that share one design."""

    names: list[str]
    design: Plain


def alike(designs: Mapping[str, Plain]) -> list[Alike]:
    """Group equal designs. Those without a certificate come first, so that no cut hides them."""
    groups: dict[tuple[str, object], list[Alike]] = {}
    for name, design in designs.items():
        similar = groups.setdefault((repr(design.get("gains")), design.get("damping")), [])
        if not (group := next((each for each in similar if each.design == design), None)):
            similar.append(group := Alike([], design))
        group.names.append(name)
    found = (group for similar in groups.values() for group in similar)
    return sorted(found, key=lambda group: bool(group.design.get("certified")))


def gains_text(design: Plain) -> str:
    """A design's gains."""
    gains = design.get("gains")
    return "-" if gains is None else ", ".join(figure(gain, 5) for gain in np.ravel(gains))


def certificate_text(design: Plain) -> str:
    """What a design's certificate says."""
    if not design.get("passive"):
        return "not shown to be passive"
    passive = "strictly passive" if design["strictly_passive"] else "passive (not strictly)"
    return f"{passive}, {'optimal' if design['optimal'] else 'not shown to be optimal'}"


def window_text(window: Sequence[float | None] | None) -> str:
    """The time constants τ that an element allows."""
    if window is None:
        return "none"
    least, greatest = window
    if greatest is None:
        return f"{duration(least)} or more" if least else "any"
    return f"{duration(least)} to {duration(greatest)}" if least else f"up to {duration(greatest)}"


def _margins_text(design: Plain) -> str:
    """Rounding noise around zero is shown as 0."""
    noise = 1e-9 * max((abs(complex(*pole)) for pole in design.get("poles") or ()), default=0.0)
    margins = [(kind, design.get(f"{kind}_margin")) for kind in ("passivity", "optimality")]
    return ", ".join(
        f"{kind} {figure(margin if abs(margin) > noise else 0.0, 3)} 1/s"
        for kind, margin in margins
        if margin is not None
    )


def _tolerances_text(tolerances: Mapping[str, Sequence[float | None]]) -> str:
    def errors(lowest: float | None, highest: float | None) -> str:
        # Rounded towards 0, so that the figures are still covered.
        low, high = (f"{int(100 * (error or 0)):+} %" for error in (lowest, highest))
        if lowest is None or lowest <= -1:
            return "any" if highest is None else f"up to {high}"
        return f"{low} or more" if highest is None else f"{low} to {high}"

    return "; ".join(f"{_PARTS[key]} {errors(*bounds)}" for key, bounds in tolerances.items())


def facts(design: Plain) -> list[tuple[str, str]]:
    """What is known of a design, with a label for each fact."""
    cost, largest = design.get("control_cost"), design.get("max_control_cost")
    bound = f" (largest: {figure(largest)})" if largest else " (no known bound)"
    kind = [design.get("converter"), design.get("controller")]
    rate, least = design.get("sample_rate"), design.get("least_sample_rate")
    own_gains = design.get("gains") is not None and np.size(design["gains"]) != 3
    tolerances = design.get("tolerances")
    converter = CONVERTERS.get(design.get("converter", ""))
    unloaded = " (at zero current)" if converter and not converter.linear else ""
    poles = [
        figure(real) + (f" ± {figure(imaginary)}j" if imaginary else "")
        for real, imaginary in design.get("poles") or ()
        if imaginary >= 0
    ]
    known = {
        "converter, controller": ", ".join(filter(None, kind)),
        "gains" if own_gains else "gains on (i, v, zeta)": gains_text(design),
        "control cost R": cost and figure(cost) + bound,
        "poles [rad/s]": ", ".join(poles),
        "damping": figure(design.get("damping"), 2),
        "certificate": certificate_text(design),
        "margins": design.get("passive") and _margins_text(design),
        "window": "window" in design and window_text(design["window"]) + unloaded,
        "passive with errors in": tolerances and _tolerances_text(tolerances) + unloaded,
        "sample rate": rate and quantity(rate, "Hz"),
        "least sample rate": least and quantity(least, "Hz"),
    }
    return [(label, text) for label, text in known.items() if text and text != "-"]


def design_table(designs: Mapping[str, Plain], most: int) -> Listing:
    """A short row for each design."""

    def cells(group: Alike) -> tuple[str, ...]:
        names, design = group
        cost, damping = figure(design.get("control_cost")), figure(design.get("damping"), 2)
        return listed(names, 3), gains_text(design), cost, damping, certificate_text(design)

    header = ("DGU", "gains on (i, v, zeta)", "R", "damping", "certificate")
    return listing("Controllers", header, alike(designs), cells, most)


def window_tables(windows: Plain | None, most: int) -> list[Listing]:
    """The elements' windows, and the power that each load may take within them."""
    if not windows:
        return []
    rows = [(row["label"], window_text(row["window"])) for row in windows["elements"]]
    rows.append(("all together", window_text(windows["overlap"])))
    tables = [
        Listing("Windows", ("element", "window of tau"), rows),
        listing(
            "The largest power that the windows cover",
            ("load", "covered up to"),
            windows["covered_power"].items(),
            lambda pair: (pair[0], "nothing" if pair[1] is None else quantity(pair[1], "W")),
            most,
        ),
    ]
    return [table for table in tables if table.rows]


def advice(windows: Plain | None) -> list[tuple[str, str]]:
    """Which windows clash and what mends that, each with its label."""
    if not windows:
        return []
    clashes = [("clash", text) for text in windows["clashes"]]
    return clashes + [("advice", text) for text in windows["advice"]]


def loop_facts(secondary: Plain | None) -> list[tuple[str, str]]:
    """What `design` foresees of secondary control."""
    if secondary is None:
        return []
    slowest = secondary["time_constant"]
    lacking = "does not act" if secondary["stable"] else "unstable"
    text = lacking if slowest is None else f"slowest time constant {duration(slowest)}"
    gains = ", ".join(
        f"{key} {' to '.join(dict.fromkeys(figure(end, 3) for end in ends))}"
        for key, ends in secondary["gains"].items()
    )
    return [("secondary loop", text), ("its gains", gains or "none")]
