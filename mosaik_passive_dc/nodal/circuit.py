"""The network as arrays: what is fixed, and what events change."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats, Ints
from mosaik_passive_dc.devices.lines import RLLines
from mosaik_passive_dc.devices.loads import Demand, Sinks
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import Line, Load
from mosaik_passive_dc.model.scenario import Scenario
from mosaik_passive_dc.nodal.linear import Operator, components, operator, totals
from mosaik_passive_dc.nodal.matrix import incidence

#: An input that raises a setpoint by this factor sets a new voltage level.
_NEW_LEVEL = 1.25


class Change(NamedTuple):
    """Sets entry `position` of one of a circuit's arrays."""

    key: str
    position: int
    value: float


class Layout:
    """What stays fixed during a run.

    After the loads proper comes one more load for each bus, which takes what other simulators
    feed in there.
    """

    def __init__(
        self,
        buses: Sequence[str],
        loads: Sequence[Load],
        lines: Sequence[Line],
        dgu_buses: Sequence[str],
        levels: Floats,
    ) -> None:
        """`levels` are the highest voltages that the DGUs are known to be set to."""
        position = {name: k for k, name in enumerate(buses)}

        def find(names: Iterable[str]) -> Ints:
            return np.array([position[name] for name in names], dtype=np.intp)

        self.buses, self.loads, self.lines = buses, loads, lines
        self.size = len(buses)
        self.dgu_bus = find(dgu_buses)
        self.load_bus = np.append(find(load.bus for load in loads), np.arange(self.size))
        self.from_bus = find(line.from_bus for line in lines)
        self.to_bus = find(line.to_bus for line in lines)
        #: Both of those, as two rows.
        self.ends = np.array([self.from_bus, self.to_bus])
        self.resistance = np.array([line.resistance for line in lines], dtype=float)
        self.inductance = np.array([line.inductance for line in lines], dtype=float)
        self.rl_lines = RLLines(self.resistance, self.inductance)
        #: F: the loads' capacitance at each bus.
        self.capacitance = self.by_bus(self.padded([load.capacitance for load in loads]))
        self.has_dgu = np.bincount(self.dgu_bus, minlength=self.size) > 0
        #: The buses whose voltage is a state, and so cannot jump.
        self.stores = self.has_dgu | (self.capacitance > 0)

        #: `incidence @ line currents` is what leaves each bus.
        self.incidence = incidence(self.size, self.ends)
        self.dgu_sum = self.summing(self.dgu_bus)

        #: For each bus, the first bus that lines could join it to.
        self.region = components(self.size, self.from_bus, self.to_bus)
        self.max_voltage = self.padded([load.max_voltage or 0.0 for load in loads])
        self.max_voltage[self.max_voltage == 0] = np.inf
        self._given_min_voltage = self.padded([load.min_voltage or 0.0 for load in loads])
        self._levels = np.zeros(len(levels))
        self._ramping = False
        self._set_levels(levels)

    @classmethod
    def of(cls, scenario: Scenario) -> Layout:
        """With the DGUs in the scenario's order, at their first setpoints."""
        dgu_buses = [dgu.bus for dgu in scenario.dgus]
        levels = np.array([dgu.setpoint for dgu in scenario.dgus])
        return cls(scenario.buses, scenario.loads, scenario.lines, dgu_buses, levels)

    def raise_levels(self, levels: Floats) -> bool:
        """Follow setpoints that inputs have raised far, as in a soft start. Say if any has."""
        risen = bool((levels > _NEW_LEVEL * self.nominal[self.dgu_bus]).any())
        self._ramping |= risen
        # Once a ramp has begun it is followed to its end. A controller's corrections are not.
        if risen or (self._ramping and (levels > self.nominal[self.dgu_bus]).any()):
            self._set_levels(levels)
            return True
        return False

    def _set_levels(self, levels: Floats) -> None:
        self._levels = np.maximum(self._levels, levels)
        highest = self.highest_in_region(self.dgu_bus, self._levels)
        #: V: for each bus, the highest setpoint that lines could join it to.
        self.nominal = np.where(highest > 0, highest, highest.max())
        # Half is where a source behind a resistance delivers most power, so every
        # high-voltage operating point lies above it.
        given = self._given_min_voltage
        self.min_voltage = np.where(given > 0, given, self.nominal[self.load_bus] / 2)
        self.highest_min_voltage = float(self.min_voltage.max())

    def highest_in_region(self, buses: Ints, voltages: Floats) -> Floats:
        """V: for each bus, the highest of these voltages that lines could join it to, or 0."""
        highest = np.zeros(self.size)
        np.maximum.at(highest, self.region[buses], voltages)
        return highest[self.region]

    def padded(self, of_loads: Sequence[float]) -> Floats:
        """Extend the loads' values with zeros for the buses' own loads."""
        return np.append(of_loads, np.zeros(self.size))

    def by_bus(self, of_loads: Floats) -> Floats:
        """Sum the loads' values at each bus."""
        return totals(self.load_bus, of_loads, self.size)

    def summing(self, buses: Ints) -> Operator:
        """The matrix that sums the rows of elements on these buses by bus."""
        count = len(buses)
        return operator(np.ones(count), buses, np.arange(count), (self.size, count))

    def load_name(self, k: int) -> str:
        """The name of a load, or of the bus for what is fed in there."""
        return self.loads[k].name if k < len(self.loads) else self.buses[k - len(self.loads)]


@dataclass(frozen=True, eq=False)
class Circuit:
    """The network between two changes."""

    layout: Layout
    #: For each line.
    closed: Bools
    #: S, A and W: for each load.
    conductance: Floats
    current: Floats
    power: Floats

    @classmethod
    def initial(cls, layout: Layout) -> Circuit:
        """The network as its elements were created."""
        return cls(
            layout,
            np.array([line.closed for line in layout.lines], dtype=bool),
            layout.padded([load.conductance for load in layout.loads]),
            layout.padded([load.current for load in layout.loads]),
            layout.padded([load.power for load in layout.loads]),
        )

    def after(self, changes: Sequence[Change]) -> Circuit:
        """Apply changes. Arrays that stay the same, and the circuit if all do, are reused."""
        arrays = {key: getattr(self, key).copy() for key in {change.key for change in changes}}
        for key, position, value in changes:
            arrays[key][position] = value
        new = {key: array for key, array in arrays.items() if (array != getattr(self, key)).any()}
        if not new:
            return self
        changed = dataclasses.replace(self, **new)
        # Finding the islands takes long, so fill the cached properties that cannot have changed.
        if "closed" not in new:
            vars(changed).update(islands=self.islands)
            if "conductance" not in new:
                vars(changed).update(anchored=self.anchored, dead=self.dead, shunt=self.shunt)
        return changed

    @functools.cached_property
    def shunt(self) -> Floats:
        """S: the conductance at each bus.

        A dead island makes the matrix singular, so 1 S ties its first bus to 0 V.
        """
        shunt = self.layout.by_bus(self.conductance)
        if self.dead.any():
            shunt[self.islands[self.dead]] = 1.0
        return shunt

    @functools.cached_property
    def islands(self) -> Ints:
        """For each bus, the first bus of its island."""
        return self.joined_by(self.closed)

    def by_island(self, of_buses: Floats) -> Floats:
        """For each bus, the sum of these values over its island."""
        return totals(self.islands, of_buses, self.layout.size)[self.islands]

    def joined_by(self, lines: Bools) -> Ints:
        """For each bus, the first bus that these lines join it to."""
        layout = self.layout
        return components(layout.size, layout.from_bus[lines], layout.to_bus[lines])

    @functools.cached_property
    def anchored(self) -> Bools:
        """The buses with a DGU, capacitance or conductance."""
        return self.layout.stores | (self.layout.by_bus(self.conductance) > 0)

    @functools.cached_property
    def dead(self) -> Bools:
        """The buses of islands in which no bus is anchored."""
        if self.anchored.all():
            return ~self.anchored
        return ~np.isin(self.islands, self.islands[self.anchored])

    @property
    def demand(self) -> Demand:
        """The current and the power that each load asks for."""
        return Demand(self.current, self.power)

    @functools.cached_property
    def sinks(self) -> Sinks:
        """The nonlinear parts of the loads."""
        layout = self.layout
        loads = np.flatnonzero(self.demand.nonzero & ~self.dead[layout.load_bus])
        undefined = loads[layout.min_voltage[loads] == 0]
        if len(undefined):
            raise InputError(
                f"{layout.load_name(undefined[0])}: min_voltage has no default, because no DGU "
                "starts with a setpoint above 0; give the load a min_voltage."
            )
        return Sinks(
            loads,
            layout.load_bus[loads],
            current=self.current[loads, None],
            power=self.power[loads, None],
            min_voltage=layout.min_voltage[loads, None],
            max_voltage=layout.max_voltage[loads, None],
        )

    @functools.cached_property
    def sink_sum(self) -> Operator:
        """Sums the sinks' rows by bus."""
        return self.layout.summing(self.sinks.bus)

    def incremental(self, voltages: Floats) -> Floats:
        """S: each bus's incremental conductance, for columns of bus voltages."""
        slopes: Floats = self.sink_sum @ self.sinks.slope(voltages[self.sinks.bus])
        return self.shunt[:, None] + slopes

    @functools.cached_property
    def bare(self) -> Ints:
        """The positions among `sinks` of those with no capacitor, behind an inductive line."""
        layout = self.layout
        if layout.stores[self.sinks.bus].all():
            return np.zeros(0, dtype=np.intp)
        inductive = self.closed & layout.rl_lines.inductive
        group = self.joined_by(self.closed & ~inductive)
        ends = layout.ends[:, inductive]
        exposed = np.isin(group, group[ends]) & ~np.isin(group, group[layout.stores])
        return np.flatnonzero(exposed[self.sinks.bus])

    def load_power(self, voltages: Floats) -> Floats:
        """W: what each load takes, without its capacitor, for columns of bus voltages."""
        at_loads = voltages.take(self.layout.load_bus, axis=0)
        currents = self.conductance[:, None] * at_loads
        if len(self.sinks.loads):
            currents[self.sinks.loads] += self.sinks.drawn(at_loads[self.sinks.loads])
        return currents * at_loads
