"""Secondary control laws, which restore the mean voltage and share current by rating.

Both end with filter current over rating equal at all DGUs of an island, and with the
rating-weighted mean of voltage minus setpoint at zero.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, TypedDict

from pydantic import Field

from mosaik_passive_dc.model.elements import Named
from mosaik_passive_dc.model.fields import (
    Amperes,
    NotNegative,
    Number,
    Ohms,
    Positive,
    RadiansPerSecond,
    Volts,
)

#: A DGU further than this fraction from its droop line is saturated or cut off from its commands.
_FOLLOWING = 0.05
VOLTAGE_GAIN, SHARING_GAIN, CONSENSUS_GAIN = 0.2, 0.3, 0.5


class Share(Named):
    """What a secondary controller is told about one DGU."""

    setpoint: Annotated[Volts, NotNegative]
    virtual_resistance: Annotated[Ohms, NotNegative]
    rating: Annotated[Amperes, Positive] = 1.0
    grid_resistance: Annotated[Ohms, NotNegative] = 0.0
    """Ω: a lower bound on the resistance from this DGU's terminals to the other DGUs."""
    bandwidth: Annotated[RadiansPerSecond, Positive] | None = None
    """rad/s: how fast the DGU follows its setpoint. The default gains drop for a slow one."""
    voltage_gain: Annotated[Number, NotNegative] | None = None
    sharing_gain: Annotated[Number, NotNegative] | None = None
    consensus_gain: Annotated[Number, Field(gt=0, le=1)] | None = None


class Reading(NamedTuple):
    """One DGU's measurements."""

    voltage: float
    filter_current: float
    output_current: float
    island: float


class Message(TypedDict):
    """What a consensus agent tells its neighbours. It holds states, so a loss does no harm."""

    time: float
    island: float
    #: Filter current over rating.
    share: float
    omega: float
    #: A: rating over the number of neighbours; 0 while the DGU does not follow its setpoint.
    weight: float


@dataclass
class Member:
    """One DGU under secondary control."""

    given: Share
    setpoint: float
    voltage_gain: float
    sharing_gain: float
    correction: float = 0.0
    omega: float = 0.0

    @classmethod
    def of(cls, given: Share, period: float, latency: float = 0.0) -> Member:
        """Fill in the default gains. They fall with the periods that a command takes to act."""
        response = 1 / (given.bandwidth * period) if given.bandwidth else 0.0
        caution = 1 / (max(response, 1.0) + latency)
        return cls(
            given,
            given.setpoint,
            VOLTAGE_GAIN * caution if given.voltage_gain is None else given.voltage_gain,
            SHARING_GAIN * caution if given.sharing_gain is None else given.sharing_gain,
        )

    @property
    def command(self) -> float:
        """V: the setpoint to send."""
        return max(self.setpoint + self.correction, 0.0)

    def lag(self, reading: Reading) -> float:
        """V: how far the DGU is below its droop line, or 0 if it follows well enough."""
        droop = self.given.virtual_resistance * reading.output_current
        lag = self.setpoint + self.correction - droop - reading.voltage
        return lag if abs(lag) > _FOLLOWING * self.setpoint else 0.0

    def correct(self, reading: Reading, voltage_error: float, surplus: float) -> None:
        """Act on a mean voltage error and on `surplus` amperes, without winding up.

        One volt of setpoint moves the current by at most 1/resistance, so the sharing loop's
        gain stays under `sharing_gain` in any grid.
        """
        resistance = self.given.virtual_resistance + self.given.grid_resistance
        change = -self.voltage_gain * voltage_error - self.sharing_gain * resistance * surplus
        if change * self.lag(reading) <= 0:
            self.correction += change


def central_update(members: Sequence[Member], readings: Sequence[Reading]) -> None:
    """One period of the central controller, which treats each island on its own."""
    islands: dict[float, list[tuple[Member, Reading]]] = defaultdict(list)
    for member, reading in zip(members, readings, strict=True):
        islands[reading.island].append((member, reading))
    for island in islands.values():
        counted = [(m, reading) for m, reading in island if not m.lag(reading)] or island
        rating = sum(m.given.rating for m, _ in counted)
        error = sum(m.given.rating * (r.voltage - m.setpoint) for m, r in counted) / rating
        share = sum(reading.filter_current for _, reading in counted) / rating
        for member, reading in island:
            member.correct(reading, error, reading.filter_current - member.given.rating * share)


def consensus_update(
    member: Member, reading: Reading, heard: Mapping[str, Message], neighbours: int, time: float
) -> Message:
    """One period of a consensus agent, given the last message from each live neighbour.

    Both ends of a link weigh it alike, so the Ω terms cancel in the rating-weighted sum of the
    errors. Once every error is zero, so is the mean voltage error.
    """
    rating = member.given.rating
    share, weight = reading.filter_current / rating, rating / max(neighbours, 1)
    error, surplus = reading.voltage - member.setpoint, 0.0
    for message in heard.values():
        if message["island"] == reading.island:
            common = min(weight, message["weight"])
            error -= common * (member.omega - message["omega"]) / rating
            surplus += common * (share - message["share"])
    following = not member.lag(reading)
    if following:
        member.omega += (member.given.consensus_gain or CONSENSUS_GAIN) * error
    member.correct(reading, error, surplus)
    return Message(
        time=time, island=reading.island, share=share, omega=member.omega, weight=weight * following
    )
