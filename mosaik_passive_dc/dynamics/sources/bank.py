"""What all ways of stepping DGUs share: following the network, settings, batteries and outputs."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import (
    INTEGRAL,
    STAGES,
    extrapolation,
    interpolation,
)
from mosaik_passive_dc.dynamics.exchange.messages import (
    Disturbance,
    Drive,
    Offer,
    Port,
    Start,
    StepPort,
    Terminals,
    pack,
    unpack,
)
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.sources.limits import Limits
from mosaik_passive_dc.dynamics.sources.loop import Loop, buck_loop, node_loop
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import Converter

#: The rows of every bank's readings. A bank may add more.
VOLTAGE, FILTER_CURRENT, APPLIED = range(3)
#: A change of one of these is an event, even if an input makes it.
_EVENT_KEYS = ("enabled", "control_cost")
#: Sets one key of the DGU at a position.
Change = tuple[int, str, float]


@dataclass
class Unit:
    """One DGU of a bank."""

    name: str
    setpoint: float
    #: Its linear law. A user's own source has none.
    loop: Loop | None = None
    #: Its keys, if it is one of ours.
    converter: Converter | None = None

    @property
    def external(self) -> bool:
        """Whether another simulator gives its command."""
        return self.loop is not None and self.loop.stand_in is not None


class Bank(abc.ABC):
    """The DGUs behind one port message, as arrays."""

    #: The outputs that the rows of `readings` hold.
    attributes: Sequence[str] = ("V[V]", "I_filter[A]", "U[V]")

    def __init__(self, units: Sequence[Unit], clock: Clock, size: int) -> None:
        self.units, self.names, self.notes = units, [unit.name for unit in units], Notes()
        self.limits = Limits(self.names, [unit.converter for unit in units], self.notes)
        if self.limits.has_batteries:
            self.attributes = (*self.attributes, "SOC")
        self._clock = clock
        self._state: Floats = np.zeros((len(units), size))
        self.setpoints = np.array([unit.setpoint for unit in units])
        self._external = np.array([unit.external for unit in units])
        #: What drives each law: its setpoint, or the command from outside.
        self._driving = self.setpoints.copy()
        #: The output currents at the step's start, and at the stages of its latest solution.
        self._current: Floats = np.zeros(len(units))
        self._currents: Floats = np.zeros((len(units), STAGES))
        self._origin = self._now = self._version = 0
        self._ahead: int | None = None
        self._readings: Floats | None = None
        self._disturbance: Disturbance | None = None
        self._changed: list[str] = []

    @abc.abstractmethod
    def terminals(self) -> Terminals:
        """What the network may know of the DGUs as they are set now."""

    @abc.abstractmethod
    def _elastances(self) -> Floats:
        """1/F: the rate at which each voltage falls for one ampere drawn."""

    @abc.abstractmethod
    def _rest(self, waves: Floats) -> Floats:
        """The states at these points of the DC characteristics."""

    @abc.abstractmethod
    def _charge(self, voltages: Floats) -> None:
        """Move the states as little as it takes to give these voltages."""

    @abc.abstractmethod
    def _stages(self, end: int) -> Floats:
        """The states, as (DGUs, stages, states), of the step to `end` with `_currents`."""

    @abc.abstractmethod
    def _read(self, states: Floats, currents: Floats) -> Floats:
        """The readings, without SOC, as (attributes, DGUs, times)."""

    @abc.abstractmethod
    def _begin_port(self, drive: Drive) -> Port:
        """Prepare for `_step_port`. Return what the port says beside its steps."""

    @abc.abstractmethod
    def _step_port(self, end: int) -> StepPort:
        """The port for the step to `end`."""

    def _supplied(self, readings: Floats) -> Floats:
        """W: the power on the source's side."""
        power: Floats = readings[FILTER_CURRENT] * readings[APPLIED]
        return power

    def _cost(self, waves: Floats) -> float | None:
        """The optimal cost of settling at these waves, if the theory gives one."""
        return None

    def _releases_on_time(self) -> bool:
        """Whether this step must end where a battery is released; see `Limits.reserve`."""
        return False

    def _retuned(self, k: int, previous: Loop) -> None:  # noqa: B027
        """Go on with the k-th unit's new loop."""

    def offer(self) -> Offer:
        """What the network needs before the first step."""
        return {
            "names": self.names,
            "initial_voltages": [getattr(u.converter, "initial_voltage", None) for u in self.units],
            "elastances": pack(self._elastances()),
            "terminals": self.terminals(),
        }

    def _settings(self) -> Floats:
        return np.vstack([self.setpoints, self.limits.values])

    def start(self, start: Start) -> Floats:
        """Set and return the states at time 0, after the `initial_*` values."""
        if start["steady"] is not None:
            self._state[:] = self._rest(unpack(start["steady"]))
        self._current = unpack(start["currents"])
        self._currents = np.repeat(self._current[:, None], STAGES, axis=1)
        self._apply_initial_values()
        self._charge(unpack(start["voltages"]))
        states = np.repeat(self._state[:, None], STAGES, axis=1)
        self._readings = self._with_charge(self._read(states, self._currents), 0.0)[0]
        return self._state

    def _apply_initial_values(self, current_scale: Floats | None = None) -> None:
        for k, unit in enumerate(self.units):
            if (given := unit.converter) and given.initial_current is not None:
                scale = 1.0 if current_scale is None else current_scale[k]
                self._state[k, 0] = scale * given.initial_current
            if given and given.initial_integrator is not None:
                self._state[k, 2] = given.initial_integrator

    def follow(self, tick: int, drive: Drive) -> bool:
        """Move to `tick` with the network's currents. Return whether it is a step boundary."""
        self._now, self._readings = tick, None
        if "start" in drive:
            self.start(drive["start"])
            return True
        if "target" in drive:
            cost = self._cost(unpack(drive["target"]))
            self.notes.append({"kind": "cost", "tick": self._origin, "cost": cost})
        if "currents" in drive:
            self._currents = unpack(drive["currents"]).reshape(-1, STAGES)
        if drive["solved"] > tick:  # The network only looked ahead.
            self._ahead = drive["solved"]
            return False
        states, seconds = self._stages(tick), self._clock.seconds(tick - self._origin)
        readings = self._read(states, self._currents)
        self._readings, self.limits.energy = self._with_charge(readings, seconds)
        self._state[:], self._current = states[:, -1], self._currents[:, -1]
        self._origin, self._ahead = tick, None
        return True

    def _with_charge(self, readings: Floats, seconds: float) -> tuple[Floats, Floats]:
        """Add the state of charge to a step's readings. Return the energies at its end too."""
        limits = self.limits
        if not limits.has_batteries:
            return readings, limits.energy
        given = seconds * self._supplied(readings) @ INTEGRAL
        energy = limits.energy[:, None] - given * limits.batteries[:, None]
        charge = np.clip(energy / limits.capacity[:, None], 0.0, 1.0)
        return np.concatenate([readings, [charge]]), energy[:, -1]

    @property
    def readings(self) -> Floats:
        """The attributes, as (attributes, DGUs, times), before any change acts.

        The last time is the present. At a step boundary, the times are the step's stages.
        """
        if self._readings is None:
            assert self._ahead is not None
            start = self._state[:, None]
            weights = interpolation(self._fraction())
            states = start + weights.T @ (self._stages(self._ahead) - start)
            self._readings = self._read(states, self.output_currents[:, None])
            if self.limits.has_batteries:
                charge = np.clip(self.limits.energy / self.limits.capacity, 0.0, 1.0)
                self._readings = np.concatenate([self._readings, [charge[:, None]]])
        return self._readings

    @property
    def output_currents(self) -> Floats:
        """A: at the present time."""
        if self._ahead is None:
            return self._current
        # The current may have jumped at the step's start, so the stages alone give it.
        return (self._currents @ extrapolation(self._fraction()))[:, 0]

    def _fraction(self) -> Floats:
        assert self._ahead is not None
        return np.array([(self._now - self._origin) / (self._ahead - self._origin)])

    def change(self, changes: Sequence[Change], time: float, *, announced: bool = False) -> None:
        """Apply changes at a step boundary. An `announced` one is a scenario's event."""
        limited = False
        for k, key, value in changes:
            if key == "command":  # It is part of the loop, not a disturbance.
                self._driving[k] = self._command_for(k, value)
            elif self._set(k, key, value, time):
                self._disturb("event" if key in _EVENT_KEYS else "input", [self.names[k]])
                limited |= key not in ("setpoint", "shift")
                if key == "enabled" and not announced:
                    what = f"{self.names[k]}: enabled = {str(bool(value)).lower()}"
                    self.notes.append({"kind": "switch", "tick": self._now, "what": what})
        if limited:
            self.limits.refresh(time)
            self._version += 1

    def steer(self, setpoints: Floats, changed: Ints) -> None:
        """Set many setpoints at once."""
        if len(changed):
            self.setpoints[changed] = setpoints[changed]
            self._driving = np.where(self._external, self._driving, self.setpoints)
            self._disturb("input", [self.names[k] for k in changed[:10]])

    def _command_for(self, k: int, value: float) -> float:
        if not self._external[k]:
            raise InputError(
                f'{self.names[k]}: U_set[V] needs controller = "external"; set that, or connect '
                "V_set[V]."
            )
        return value

    def _set(self, k: int, key: str, value: float, time: float) -> bool:
        if key == "control_cost":
            return self._retune(k, value, time)
        if key not in ("setpoint", "shift"):
            return self.limits.set(k, key, value)
        old = self.setpoints[k]
        self.setpoints[k] = value + (old if key == "shift" else 0.0)
        if not self._external[k]:
            self._driving[k] = self.setpoints[k]
        return bool(self.setpoints[k] != old)

    def _retune(self, k: int, cost: float, time: float) -> bool:
        unit, said = self.units[k], f"control_cost = {cost:g}"
        previous, given = unit.loop, unit.converter
        assert previous is not None
        if given and given.controller != "passive":
            text = f'{unit.name}: {said} has no effect on controller = "{given.controller}".'
            self.notes.warn("unused", k, text)
            return False
        if previous.design.control_cost is None:
            raise InputError(
                f"{unit.name}, at t = {time:g} s: {said} cannot retune gains that have no control "
                "cost; remove gains."
            )
        if math.isclose(cost, previous.design.control_cost, rel_tol=1e-15):
            return False
        design = previous.design.retune(cost)
        if previous.stiffness:
            unit.loop = buck_loop(design, previous.stiffness * previous.drive[0], False)
        else:
            unit.loop = node_loop(design, tuple(previous.plant[:, previous.size]))
        self._state[k] = unit.loop.take_over(previous, self._state[k])
        self._retuned(k, previous)
        if not previous.design.flaw() and (doubt := design.flaw()):
            text = f"{unit.name}, from t = {time:g} s: {doubt}."
            self.notes.warn("retuned", (k, cost), text, certified=False)
        return True

    def _disturb(self, kind: Disturbance, names: list[str]) -> None:
        self._disturbance = "event" if self._disturbance == "event" else kind
        self._changed += names

    def port(self, drive: Drive) -> Port:
        """The ports for the step that the network has planned."""
        limits = self.limits
        if limits.has_batteries and self._ahead is None and len(ended := limits.check_batteries()):
            limits.refresh(self._clock.seconds(self._now))
            # Running empty is a trip. Becoming full is a daily routine, like any input.
            kind: Disturbance = "event" if limits.empty[ended].any() else "input"
            self._disturb(kind, [self.names[k] for k in ended])
            self._version += 1
        port = self._begin_port(drive)
        port["planned"] = self._step_port(drive["end"])
        if drive["next"] < drive["end"]:
            port["short"] = self._step_port(drive["next"])
        if limits.has_batteries:
            port["reserve"] = pack(limits.reserve(releases=self._releases_on_time()))
        if self._disturbance:
            port["disturbance"], port["changed"] = self._disturbance, self._changed
            port["terminals"] = self.terminals()
            self._disturbance, self._changed = None, []
        port["version"] = self._version
        return port
