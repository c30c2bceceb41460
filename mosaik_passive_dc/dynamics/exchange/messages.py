"""All that crosses between DGUs and the network, in plain JSON values.

One message serves one or many DGUs: its lists run over the DGUs first and the stages second.
Complex numbers are written as two floats. docs/coupling.md describes the exchange.
"""

from __future__ import annotations

from typing import Any, NotRequired, TypedDict


class Terminal(TypedDict):
    """A DGU as a measurement at its terminals would find it."""

    #: At DC, v = voltage − resistance·i_out.
    voltage: float
    resistance: float
    #: The output impedance as the coefficients of its numerator and denominator.
    impedance: list[list[float]]
    #: For a limited DGU: the DC voltage at full output, and the DC resistance and the
    #: impedance at either limit.
    ceiling: NotRequired[float]
    limited_resistance: NotRequired[float]
    limited_impedance: NotRequired[list[list[float]]]
    passive: bool


class Offer(TypedDict):
    """What the network needs to know of DGUs before the first step."""

    names: list[str]
    #: Left out where the mosaik connection itself says which bus is meant.
    buses: NotRequired[list[str]]
    initial_voltages: list[float | None]
    terminals: list[Terminal]


class Guard(TypedDict):
    """The port holds while low ≤ e − Z·i_out ≤ high: beyond, a limit starts or ends."""

    e: list[float]
    Z: list[float]
    low: list[float]
    high: list[float]


class StepPort(TypedDict):
    """Over one step the terminal voltage changes by e − Z·i_out. Z is diagonal in phasors."""

    e: list[float]
    Z: list[float]
    guard: NotRequired[Guard]


class Port(TypedDict, total=False):
    """From DGUs to the network."""

    offer: Offer
    #: The ports for the planned step and, if the network looks ahead, for a single tick.
    planned: StepPort
    tick: StepPort
    #: Changes whenever Z for a given step length does.
    version: int
    #: The terminals that an input or event has just changed, with their positions.
    changed: list[tuple[int, Terminal]]
    #: Whether another simulator may send inputs at any time.
    steered: bool


class Start(TypedDict):
    """The state to start from."""

    #: The output currents at the operating point; None for a start from zero.
    steady: list[float] | None
    #: The terminals after all `initial_*` values.
    voltages: list[float]
    currents: list[float]


class Drive(TypedDict):
    """From the network to DGUs. Times are in ticks."""

    #: The next exchange. It comes before `end` when the network looks ahead.
    next: int
    #: The end of the planned step.
    end: int
    start: NotRequired[Start]
    #: The step just solved: its end, its stage currents, and whether its inner stages are recorded.
    #: The currents are sent once, so they are left out at the end of a step that was solved ahead.
    solved: NotRequired[int]
    currents: NotRequired[list[float]]
    dense: NotRequired[bool]
    #: After an event at the start of the solved step: the currents at the new equilibrium.
    target: NotRequired[list[float]]


#: A finding for the record: {"kind": "warning" | "breaker" | "saturation" | "cost", ...}.
Note = dict[str, Any]


def warning(text: str, *, certified: bool = True) -> Note:
    """A warning; `certified=False` also clears the run's certificate."""
    return {"kind": "warning", "text": text, "certified": certified}
