"""Checks what `record` is given, and finds what that says about the grid."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import mosaik
from mosaik.async_scenario import Entity

from mosaik_passive_dc.control.design_summary import designs_from_dicts
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show
from mosaik_passive_dc.model.scenario import timeline_of
from mosaik_passive_dc.model.timeline import Timeline
from mosaik_passive_dc.results.recording import Subject
from mosaik_passive_dc.study.world.plugs import Grid, grids

Entities = Mapping[Any, Entity] | Iterable[Entity]
Extra = Iterable[Sequence[Any]]


def listed_entities(entities: Entities) -> list[Entity]:
    """The entities of a mapping or a list, or the one that is given."""
    given = entities.values() if isinstance(entities, Mapping) else entities
    listed = [given] if isinstance(given, Entity) else list(given)
    for each in listed:
        if not isinstance(each, Entity):
            raise InputError(
                f"record: {show(each)} is no entity; pass what build returns, or a list of them."
            )
    return listed


def _names_in(world: mosaik.World, sid: str) -> list[str]:
    nodes = world.entity_graph.nodes.items()
    return [full_id.removeprefix(f"{sid}.") for full_id, node in nodes if node["sid"] == sid]


def grid_of(world: mosaik.World, entities: Sequence[Entity] | None) -> Grid:
    """The one network that the entities belong to. Without any, the world must have just one."""
    known = grids(world)
    if not known:
        raise InputError("record: the world has no network with a DGU; call record after wiring.")
    home = {dgu.full_id: sid for sid, grid in known.items() for dgu, _ in grid.dgus.values()}
    found = dict(known) if entities is None else {}
    for entity in entities or ():
        sid = entity.sid if entity.sid in known else home.get(entity.full_id)
        if sid is None:
            raise InputError(
                f"record: {entity.full_id} is not part of a network with a DGU; call connect_dgu "
                "first, or pass another simulator's entity as extra=[(entity, attribute)]."
            )
        found[sid] = known[sid]
    if len(found) != 1:
        raise InputError(
            f"record: the entities belong to {len(found)} networks; pass those of exactly one."
        )
    return next(iter(found.values()))


def extra_pairs(extra: Extra) -> list[tuple[Entity, str]]:
    """Each entity of `extra` with each of its attributes, once."""
    pairs = []
    for each in extra:
        usable = isinstance(each, tuple | list) and len(each) > 1 and isinstance(each[0], Entity)
        if not (usable and all(isinstance(attribute, str) for attribute in each[1:])):
            raise InputError(
                f'record: extra holds {show(each)}; write extra=[(entity, "attribute")].'
            )
        for attribute in each[1:]:
            if attribute not in each[0].model_mock.output_attrs:
                raise InputError(
                    f"record: {each[0].full_id} has no output {attribute!r} for extra."
                )
            pairs.append((each[0], attribute))
    return list(dict.fromkeys(pairs))


def subject_of(
    world: mosaik.World,
    grid: Grid,
    chosen: Sequence[Entity] | None,
    pairs: Sequence[tuple[Entity, str]],
) -> Subject:
    """What to record of a grid: the chosen entities or else all, and other simulators' outputs."""
    if chosen is None:
        names = {*grid.dgus, *_names_in(world, grid.bus.sid)}
    else:
        names = {entity.eid for entity in chosen}
    scenario = grid.scenario
    tables = scenario.to_dict() if scenario else {}
    dgus = {dgu["name"]: dgu for dgu in tables.get("dgu", ())}
    # These sources were wired by hand, or have replaced a DGU of the scenario.
    own = {
        name: {**entity.extra_info["table"], "bus": bus}
        for name, (entity, bus) in grid.dgus.items()
        if name not in dgus or entity.type != "DGU"
    }
    for name, table in own.items():
        if "rating" in dgus.get(name, ()):
            table["rating"] = dgus[name]["rating"]
    dgus.update(own)
    tables["dgu"] = list(dgus.values())
    return Subject(
        tables,
        designs_from_dicts({name: grid.dgus[name][0].extra_info["design"] for name in dgus}),
        timeline_of(scenario) if scenario else Timeline(),
        names,
        nodes={name for name, (entity, _) in grid.dgus.items() if entity.type == "Node"},
        extra=_extra_columns(pairs, names),
        repeatable=not (own or grid.has_own_code),
    )


def _extra_columns(pairs: Sequence[tuple[Entity, str]], taken: Collection[str]) -> list[str]:
    """A column is named by its entity's id, with the simulator's only if that is not unique."""
    simulators: dict[str, set[str]] = {}
    for entity, _ in pairs:
        simulators.setdefault(entity.eid, set()).add(entity.sid)
    columns = []
    for entity, attribute in pairs:
        unique = len(simulators[entity.eid]) == 1 and entity.eid not in taken
        # An attribute has no dot, so that a column's last dot parts it from the name.
        columns.append(f"{entity.eid if unique else entity.full_id}.{attribute.replace('.', '·')}")
    return columns
