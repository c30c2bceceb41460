"""The DC part of a pandapower network, in SI units and with names that a scenario accepts."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
import warnings
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.fields import clean_name
from mosaik_passive_dc.model.refusals import show

_AC_TABLES = (
    "bus",
    "line",
    "trafo",
    "trafo3w",
    "load",
    "sgen",
    "gen",
    "storage",
    "ext_grid",
    "dcline",
)
_TWO_POLES = ("vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
#: A note names so many elements.
_MOST_NAMED = 10
#: A name is cut to this length before a suffix makes it unique, so that it stays a valid name.
_LONGEST_STEM = 150


@dataclass(frozen=True)
class Bus:
    """A DC bus in service."""

    name: str
    number: int
    #: V.
    nominal: float


@dataclass(frozen=True)
class Cable:
    """A DC line."""

    name: str
    ends: tuple[Bus, Bus]
    #: Ω.
    resistance: float
    #: km, over the number of parallel cables.
    length: float
    closed: bool


@dataclass(frozen=True)
class Terminal:
    """A load, or a source or converter that holds either a voltage or a power."""

    name: str
    bus: Bus
    #: W: drawn from the bus.
    power: float = 0.0
    #: V.
    voltage: float | None = None
    enabled: bool = True


class DcPart:
    """What can be carried over, and in `notes` what cannot."""

    def __init__(self, net: Any) -> None:
        if not (hasattr(net, "get") and hasattr(net.get("bus"), "itertuples")):
            raise InputError(f"{show(net)} is no pandapower network; pass a pandapowerNet.")
        if not self._count(net, "bus_dc"):
            raise InputError(
                "The network has no DC buses (bus_dc), and only its DC part can be imported; to "
                "couple a DC grid to an AC network, use mosaik-pandapower-2."
            )
        self._net = net
        self._names: set[str] = set()
        self._names_by_reason: dict[str, list[str]] = {}
        self._by_index: dict[int, Bus] = {}
        # Names that were given go first, so that none is lost to one that is made up.
        self._given = {
            str(name)
            for table in ("bus_dc", "line_dc", "load_dc", "source_dc", "vsc")
            for name in net.get(table, {"name": ()})["name"]
        }
        for row in net["bus_dc"].itertuples():
            name = self._name(row, "bus")
            if row.in_service:
                nominal = 1e3 * self._number(row, name, "vn_kv", positive=True)
                self._by_index[row.Index] = Bus(name, len(self._by_index), nominal)
            else:
                self._note("Left out, as out of service", name)
        self.buses = list(self._by_index.values())
        self.cables = list(self._cables())
        self.loads = list(self._loads())
        self.sources = [*self._sources(), *self._converters()]
        self._note_the_rest()

    @property
    def notes(self) -> list[str]:
        """What was changed or left out."""
        notes = []
        for reason, names in self._names_by_reason.items():
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            notes.append(f"{reason}: {', '.join(names[:_MOST_NAMED])}{more}.")
        return notes

    def _note(self, reason: str, name: str) -> None:
        self._names_by_reason.setdefault(reason, []).append(name)

    @staticmethod
    def _count(net: Any, table: str) -> int:
        return len(net.get(table, ()))

    def _table(self, table: str) -> Iterable[Any]:
        """The rows of a table, which older networks may lack."""
        return self._net[table].itertuples() if self._count(self._net, table) else ()

    def _name(self, row: Any, kind: str) -> str:
        """The row's own name if that is valid and free, and else one that is made up."""
        written = "" if str(row.name) in ("None", "nan", "<NA>") else str(row.name).strip()
        try:
            name, is_own = clean_name(written), True
        except ValueError:
            name, is_own = f"{kind}{row.Index}", False
        while name in self._names or (not is_own and name in self._given):
            name, is_own = f"{name[:_LONGEST_STEM]} ({kind} {row.Index})", False
        if written and not is_own:
            self._note("Renamed, as a name must be valid and unique", f"{show(written)} to {name}")
        self._names.add(name)
        return name

    @staticmethod
    def _number(row: Any, name: str, key: str, *, positive: bool = False) -> float:
        value = getattr(row, key, None)
        with contextlib.suppress(TypeError, ValueError):
            if math.isfinite(number := float(value)) and (number > 0 or not positive):  # type: ignore[arg-type]
                return number
        need = "a number above 0" if positive else "a number"
        raise InputError(f"{name}: {key} = {show(value)} must be {need}; set it in pandapower.")

    def _rows(self, table: str, kind: str, *keys: str) -> Iterator[tuple[Any, str, list[Bus]]]:
        """The elements on buses in service, with their names and those buses."""
        for row in self._table(table):
            name = self._name(row, kind)
            buses = [bus for key in keys if (bus := self._by_index.get(getattr(row, key)))]
            if len(buses) == len(keys):
                yield row, name, buses
            else:
                self._note("Left out with a bus that is out of service or missing", name)

    def _cables(self) -> Iterator[Cable]:
        for row, name, (one, other) in self._rows("line_dc", "line", "from_bus_dc", "to_bus_dc"):
            if not math.isclose(one.nominal, other.nominal):
                raise InputError(
                    f"{name}: joins {one.name} at {one.nominal:g} V to {other.name} at "
                    f"{other.nominal:g} V, which a line cannot; give both the same vn_kv."
                )
            length = self._number(row, name, "length_km", positive=True)
            length /= self._number(row, name, "parallel", positive=True)
            resistance = length * self._number(row, name, "r_ohm_per_km")
            if getattr(row, "g_us_per_km", 0) > 0:
                self._note("Left out, as by pandapower's load flow, is the g_us_per_km of", name)
            yield Cable(name, (one, other), resistance, length, bool(row.in_service))

    def _loads(self) -> Iterator[Terminal]:
        for row, name, (bus,) in self._rows("load_dc", "load", "bus_dc"):
            if row.in_service:
                megawatts = self._number(row, name, "p_dc_mw") * self._number(row, name, "scaling")
                yield Terminal(name, bus, 1e6 * megawatts)
            else:
                self._note("Left out, as out of service", name)

    def _sources(self) -> Iterator[Terminal]:
        for row, name, (bus,) in self._rows("source_dc", "source", "bus_dc"):
            voltage = bus.nominal * self._number(row, name, "vm_pu", positive=True)
            yield Terminal(name, bus, voltage=voltage, enabled=bool(row.in_service))

    def _converters(self) -> Iterator[Terminal]:
        solved, dark = None, self._dark_ac_buses()
        for row, name, (bus,) in self._rows("vsc", "vsc", "bus_dc"):
            self._note("Left out are the AC side and the losses of", name)
            on = bool(row.in_service and self._net["bus"]["in_service"].get(row.bus, False))
            if on and row.bus in dark:
                on = False
                self._note("Not enabled, as nothing supplies the AC side of", name)
            if row.control_mode_dc == "vm_pu" and row.controllable:
                voltage = bus.nominal * self._number(row, name, "control_value_dc", positive=True)
                yield Terminal(name, bus, voltage=voltage, enabled=on)
                continue
            if not on:
                megawatts = 0.0
            elif (
                row.control_mode_dc == "p_mw"
                and row.controllable
                and row.control_mode_ac != "slack"
            ):
                megawatts = self._number(row, name, "control_value_dc")
            else:
                solved = solved or self._solved(name)
                megawatts = self._number(
                    next(solved["res_vsc"].loc[[row.Index]].itertuples()), name, "p_dc_mw"
                )
            if on:
                self._note(
                    "A DGU follows its droop, so the power holds only at the start for", name
                )
            yield Terminal(name, bus, 1e6 * megawatts, enabled=on)

    def _dark_ac_buses(self) -> set[int]:
        """Those that no closed switches and lines join to a slack.

        A network without any slack stands for its DC part alone, so none of its buses is dark.
        """
        net = self._net
        if not self._count(net, "vsc"):
            return set()
        slacks = [net["ext_grid"], net["gen"][net["gen"]["slack"].astype(bool)]]
        if not any(map(len, slacks)):
            return set()
        from pandapower.topology import create_nxgraph, unsupplied_buses

        slacks.append(net["vsc"][net["vsc"]["control_mode_ac"] == "slack"])
        buses = {row.bus for table in slacks for row in table.itertuples() if row.in_service}
        ac_side = create_nxgraph(net, include_vsc=False, include_line_dc=False)
        return set(unsupplied_buses(net, ac_side, slacks=buses))

    def switch_off(self, island: Collection[Bus]) -> None:
        """Stop what would raise an island whose voltage nothing holds, so that it is dead."""
        reason = "Switched off, as nothing holds the voltage of its DC island, is"
        for k, source in enumerate(self.sources):
            if source.bus in island and source.enabled:
                self._note(reason, source.name)
                self.sources[k] = dataclasses.replace(source, enabled=False)
        if sum(load.power for load in self.loads if load.bus in island) >= 0:
            return
        for k, load in enumerate(self.loads):
            if load.bus in island and load.power < 0:
                self._note(reason, f"{load.name} ({load.power:g} W)")
                self.loads[k] = dataclasses.replace(load, enabled=False)

    def _solved(self, name: str) -> Any:
        """A copy of the network with its load flow, for a power that the AC side decides."""
        import pandapower

        net = copy.deepcopy(self._net)
        try:
            with warnings.catch_warnings(action="ignore"):
                pandapower.runpp(net, numba=False)
        except Exception as error:
            raise InputError(
                f"{name}: its AC side decides its power, and pandapower's load flow failed "
                f"({show(error)}); mend the network, or let it control vm_pu or p_mw."
            ) from None
        return net

    def _note_the_rest(self) -> None:
        net = self._net
        used = {bus for cable in self.cables for bus in cable.ends}
        used |= {each.bus for each in (*self.loads, *self.sources)}
        for bus in self.buses:
            if bus not in used:
                self._note("Left out, as nothing is connected to", bus.name)
        for table in _TWO_POLES:
            for row in self._table(table):
                self._note(
                    "Left out are converters between two poles, so the voltages differ from "
                    "pandapower's",
                    self._name(row, table),
                )
        for table in (*_AC_TABLES, "controller"):
            if count := self._count(net, table):
                self._note("Left out, as not of the DC part", f"{count} in net.{table}")
        if self.cables:
            self._note("Left out are the lines' ratings", "max_i_ka")
