"""Checks across a scenario's tables.

They read the raw tables and pass over whatever is malformed, so that they can report their
findings together with the mistakes in single values.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from mosaik_passive_dc.model.columns import all_columns, select
from mosaik_passive_dc.model.fields import clean_name
from mosaik_passive_dc.model.refusals import label_of, show, suggest
from mosaik_passive_dc.model.scenario import EVENT_KEYS, SECONDARY, Simulation
from mosaik_passive_dc.model.units import to_si

MAX_STEPS = 100_000_000
_BUS_KEYS = {"dgu": ("bus",), "load": ("bus",), "line": ("from_bus", "to_bus")}
Raw = Mapping[str, Any]
#: By kind and index, where the elements stand that came from a table of their own.
Places = Mapping[tuple[str, int], str]


class References:
    """The names in a raw scenario, and what is wrong with their use."""

    def __init__(self, raw: Raw, places: Places) -> None:
        self._raw, self._places = raw, places
        self._simulation = _table(raw, "simulation")
        self._secondary = _table(raw, SECONDARY)
        self._kinds: dict[str, str] = {SECONDARY: SECONDARY} if SECONDARY in raw else {}
        self._names: dict[str, dict[str, Raw]] = {kind: {} for kind in ("bus", *_BUS_KEYS)}
        self._unknown = 0

    def problems(self) -> Iterator[str]:
        """Yield a message for each mistake."""
        yield from self._collect_names()
        yield from self._times()
        yield from self._events()
        yield from self._profiles()
        yield from self._sharing()
        yield from self._record()

    def _collect_names(self) -> Iterator[str]:
        for kind, keys in _BUS_KEYS.items():
            for number, table in _tables(self._raw, kind):
                for key in keys:
                    if bus := _name(table.get(key)):
                        self._names["bus"][bus] = table
                if not (name := _name(table.get("name"))):
                    continue
                if name in self._kinds:
                    label, other = placed(name, self._places, kind, number - 1), self._kinds[name]
                    yield f"{label}: duplicate name, used by a {other} and a {kind}; rename one"
                self._kinds[name] = kind
                self._names[kind][name] = table
        for bus in self._names["bus"]:
            if bus in self._kinds:
                yield self._element_as_bus(bus)

    def _element_as_bus(self, name: str) -> str:
        kind = self._kinds[name]
        text = f"{name}: duplicate name, used by a bus and a {kind}; rename one"
        own = _name(self._names.get(kind, {}).get(name, {}).get("bus"))
        if own and own != name:
            user = label_of(self._names["bus"][name], "an element")
            text += f", or to connect {user} to that {kind}, name its bus, {own!r}"
        return text

    def _times(self) -> Iterator[str]:
        duration = _seconds(self._simulation.get("duration"))
        default = Simulation.model_fields["time_resolution"].default
        tick = _seconds(self._simulation.get("time_resolution")) or default
        for label, key, value in (
            ("simulation", "duration", duration),
            ("simulation", "step", _seconds(self._simulation.get("step"))),
            (SECONDARY, "period", _seconds(self._secondary.get("period"))),
        ):
            if value and value < tick:
                yield (
                    f"{label}: {key} = {value:g} is shorter than one tick; raise it, or lower "
                    f"time_resolution = {tick:g}"
                )
            elif value and duration and duration / value > MAX_STEPS:
                yield (
                    f"{label}: {key} = {value:g} makes {duration / value:.3g} steps and the limit "
                    f"is {MAX_STEPS:,}; raise it (short transients are resolved anyway)"
                )

    def _events(self) -> Iterator[str]:
        duration = _seconds(self._simulation.get("duration"))
        changeable = {key for keys in EVENT_KEYS.values() for key in keys}
        seen: dict[tuple[object, ...], tuple[int, object]] = {}
        for number, event in _tables(self._raw, "event"):
            label = placed(event_label(event, number), self._places, "event", number - 1)
            time = _seconds(event.get("time"))
            if time and duration and time > duration:
                yield (
                    f"{label}: time = {time:g} is after the end; move it, or raise "
                    f"duration = {duration:g}"
                )
            if not (target := _name(event.get("target"))):
                continue
            keys = [key for key in event if key in changeable]
            yield from self._change(label, target, keys)
            if target not in self._kinds:
                continue
            if not event.keys() - {"time", "target", "link"}:
                allowed = EVENT_KEYS[self._kinds[target]]
                yield f"{label}: changes nothing; set {' or '.join(allowed)}"
            for key in keys:
                first, value = seen.setdefault(
                    (time, target, key, str(event.get("link"))), (number, event[key])
                )
                if first != number and value != event[key] and time is not None:
                    yield clash(label, first, key)
            yield from self._pair(label, "link", event.get("link"))

    def _profiles(self) -> Iterator[str]:
        seen: dict[tuple[str, str], int] = {}
        for number, profile in _tables(self._raw, "profile"):
            label = event_label(profile, number, "profile")
            target, key = _name(profile.get("target")), _name(profile.get("key"))
            if not target or not key:
                continue
            yield from self._change(label, target, [key])
            if key == "link":
                yield f'{label}: key = "link" is no value; a profile can set "up" for all links'
            if (first := seen.setdefault((target, key), number)) != number:
                yield (
                    f"{label}: profile {first} sets its {key} too; remove one, or give each an "
                    "element of its own"
                )

    def _change(self, label: str, target: str, keys: list[str]) -> Iterator[str]:
        """Whether an event or a profile can set these keys of its target."""
        if target not in self._kinds:
            self._unknown += 1  # Looking for near names is slow, and only 100 messages are shown.
            advice = suggest(target, self._kinds) if self._unknown <= 100 else "check its spelling"
            yield f"{label}: target = {target!r} is no DGU, load or line; {advice}"
            return
        kind = self._kinds[target]
        allowed = EVENT_KEYS[kind]
        for key in keys:
            if key not in allowed:
                yield f"{label}: a {kind} has no {key} to change; set {' or '.join(allowed)}"
        dgu = self._names["dgu"].get(target, {})
        passive = dgu.get("controller", "passive") == "passive"
        if "control_cost" in keys and dgu.get("gains") is not None and passive:
            yield f"{label}: control_cost cannot retune {target}'s own gains; remove one"

    def _sharing(self) -> Iterator[str]:
        links = self._secondary.get("links")
        for link in links if isinstance(links, list | tuple) else ():
            yield from self._pair(SECONDARY, "links", link)
        dgus = self._names["dgu"]
        if self._secondary and any("rating" in dgu for dgu in dgus.values()):
            for name, dgu in dgus.items():
                if "rating" not in dgu:
                    yield f"{name}: rating is missing; for sharing, rate every DGU or none"

    def _pair(self, label: str, key: str, pair: object) -> Iterator[str]:
        if not isinstance(pair, list | tuple):
            return
        names = [name for name in map(_name, pair) if name]
        for name in names:
            if name not in self._names["dgu"]:
                advice = suggest(name, self._names["dgu"])
                yield f"{label}: {key} names {name!r}, which is no DGU; {advice}"
        if len(set(names)) < len(names):
            yield f"{label}: {key} joins {names[0]!r} to itself; name two DGUs"

    def _record(self) -> Iterator[str]:
        patterns = self._simulation.get("record")
        if not isinstance(patterns, list | tuple):
            return
        columns = dict.fromkeys(all_columns(self._names))
        for pattern in filter(None, map(_name, patterns)):
            if columns and pattern not in columns and not select([pattern], columns):
                advice = suggest(pattern, columns)
                yield f"simulation: record = {show(pattern)} matches no column; {advice}"


def clash(label: str, first: int, key: str) -> str:
    """The message for an event that contradicts an earlier one."""
    return f"{label}: event {first} sets another {key} at the same time; remove one"


def event_label(event: object, number: int, kind: str = "event") -> str:
    """What to call the event or profile with this number, counted from 1."""
    target = label_of({"name": event.get("target")}, "") if isinstance(event, Mapping) else ""
    return f"{kind} {number} ({target})" if target else f"{kind} {number}"


def placed(label: str, places: Places, kind: str, index: int) -> str:
    """Put an element's file and row before its label, if it came from a table."""
    return f"{places[kind, index]}: {label}" if (kind, index) in places else label


def _table(raw: Raw, key: str) -> Raw:
    table = raw.get(key)
    return table if isinstance(table, Mapping) else {}


def _tables(raw: Raw, key: str) -> list[tuple[int, Raw]]:
    tables = raw.get(key)
    numbered = enumerate(tables, 1) if isinstance(tables, list | tuple) else ()
    return [
        (n, table) for n, table in numbered if type(table) is dict or isinstance(table, Mapping)
    ]


def _name(value: object) -> str | None:
    try:
        return clean_name(value)
    except ValueError:
        return None


def _seconds(value: object) -> float | None:
    try:
        seconds = to_si(value, "s")
    except ValueError:
        return None
    return seconds if seconds >= 0 else None
