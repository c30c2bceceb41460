"""The elements of a grid. Values are in SI units."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import model_validator

from mosaik_passive_dc.model.fields import (
    Amperes,
    Farads,
    Flag,
    Henries,
    Name,
    NotNegative,
    Number,
    Ohms,
    PerSecond,
    Positive,
    RadiansPerSecond,
    Siemens,
    Table,
    Volts,
    VoltSeconds,
    Watts,
)


class Named(Table):
    """Anything with a name. On its own it describes a bus."""

    name: Name
    """Unique among all elements and buses."""


class Controlled(Named):
    """What every source with a synthesised controller has."""

    setpoint: Annotated[Volts, NotNegative]
    """V: the voltage at no load."""
    decay_rate: Annotated[PerSecond, Positive] | None = None
    """1/s: the least decay rate of the storage function; the paper's −λ."""
    control_cost: Annotated[Number, Positive] | None = None
    """The paper's R̄. Default: the largest that is certified."""


class Converter(Controlled):
    """A buck converter with its filter and controller, wherever it is plugged in."""

    resistance: Annotated[Ohms, NotNegative]
    """Ω: in series with the filter's inductor."""
    inductance: Annotated[Henries, Positive]
    """H: the filter's inductor."""
    capacitance: Annotated[Farads, Positive]
    """F: the filter's capacitor."""
    conductance: Annotated[Siemens, NotNegative] = 0.0
    """S: across the filter's capacitor."""
    virtual_resistance: Annotated[Ohms, NotNegative]
    """Ω: the droop; the paper's z."""
    bandwidth: Annotated[RadiansPerSecond, Positive] | None = None
    """rad/s: the slow real pole of the DGU alone, at its largest control cost."""
    gains: tuple[Number, Number, Number] | None = None
    """u = gains · (i, v, ζ), in place of synthesis."""
    source_voltage: Annotated[Volts, Positive] | None = None
    """V: limits u to 0..source_voltage. Default: no limit."""
    rating: Annotated[Amperes, Positive] | None = None
    """A: the weight in current sharing."""
    initial_current: Amperes | None = None
    """A: the filter current at time 0."""
    initial_voltage: Volts | None = None
    """V: the voltage of the whole bus at time 0."""
    initial_integrator: VoltSeconds | None = None
    """V·s: ζ at time 0."""

    @model_validator(mode="after")
    def _gains_stand_alone(self) -> Self:
        if self.gains is None:
            return self
        for key in ("decay_rate", "bandwidth", "control_cost"):
            if getattr(self, key) is not None:
                raise ValueError(
                    f"{key} = {getattr(self, key):g} tunes the synthesis, which gains replaces; "
                    "remove one of the two"
                )
        if self.gains[2] == 0:
            raise ValueError(
                f"gains = {list(self.gains)} has no integral action, so the setpoint would not "
                "act; make the third gain negative"
            )
        return self


class DGU(Converter):
    """A converter on a bus."""

    bus: Name
    """The bus that it feeds."""


class MatrixNode(Controlled):
    """A single-port source x' = A x + Bu u − B i_out + E setpoint with voltage C x."""

    A: list[list[float]]
    Bu: list[list[float]] | list[float]
    B: list[list[float]] | list[float]
    C: list[list[float]] | list[float]
    E: list[list[float]] | list[float]


class Load(Named):
    """A load that draws conductance·V + current + power/V."""

    bus: Name
    """The bus that it draws from."""
    capacitance: Annotated[Farads, NotNegative] = 0.0
    """F."""
    conductance: Annotated[Siemens, NotNegative] = 0.0
    """S."""
    current: Amperes = 0.0
    """A: negative for generation."""
    power: Watts = 0.0
    """W: negative for generation."""
    min_voltage: Annotated[Volts, Positive] | None = None
    """V: below it the current and power parts act as resistors. Default: half the setpoint."""
    initial_voltage: Volts | None = None
    """V: the voltage of the whole bus at time 0."""


class Line(Named):
    """A line with a breaker. Its current is positive from from_bus to to_bus."""

    from_bus: Name
    to_bus: Name
    resistance: Annotated[Ohms, NotNegative]
    """Ω."""
    inductance: Annotated[Henries, NotNegative] = 0.0
    """H."""
    closed: Flag = True
    """Whether it conducts at time 0."""
    initial_current: Amperes | None = None
    """A: at time 0."""

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f"from_bus and to_bus are both {self.to_bus!r}; name two buses")
        if self.resistance == 0 and self.inductance == 0:
            raise ValueError(
                "resistance = 0 with no inductance leaves its current undefined; "
                "give it a resistance, or merge its two buses"
            )
        if self.initial_current is not None and self.inductance == 0:
            raise ValueError(
                f"initial_current = {self.initial_current:g} needs an inductance to carry it; "
                "add one or remove the key"
            )
        if self.initial_current and not self.closed:
            raise ValueError(
                f"initial_current = {self.initial_current:g} cannot flow in an open line; "
                "close it or remove the key"
            )
        return self
