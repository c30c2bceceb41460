"""A world's connections, and the loops that they form."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from mosaik_passive_dc.simulators.attributes import DRIVE, PORT


class End(NamedTuple):
    """One end of a connection."""

    sid: str
    entity: str
    attribute: str


class Connection(NamedTuple):
    """From an output to an input."""

    source: End
    target: End
    #: Whether the output is sent at times, and not held.
    is_event: bool


class Wiring(NamedTuple):
    """How data can flow in a world."""

    connections: Sequence[Connection]
    #: Pairs of simulators, of which the second may call `set_data` on the first.
    requests: Sequence[tuple[str, str]]

    @classmethod
    def of(cls, world: Any) -> Wiring:
        """Read it from mosaik's `AsyncWorld`."""
        connections = [
            Connection(
                End(each.src_entity.sid, each.src_entity.eid, each.src_attr),
                End(each.dest_entity.sid, each.dest_entity.eid, each.dest_attr),
                is_event=not each.src_entity.is_persistent(each.src_attr),
            )
            for each in world._pending_connections
        ]
        return cls(
            connections, [(first, second) for first, second in world._pending_async_requests]
        )

    def grid_simulators(self) -> set[str]:
        """The networks and their DGUs, which step whenever the network decides."""
        ports = (each for each in self.connections if each.source.attribute == PORT)
        return {end.sid for each in ports for end in (each.source, each.target)}

    def simulators_in_a_loop_with(self, sid: str) -> set[str]:
        """Those that both receive from this one and send to it, perhaps through others."""
        import networkx

        flow = networkx.DiGraph((each.source.sid, each.target.sid) for each in self.connections)
        flow.add_edges_from((second, first) for first, second in self.requests)
        return set(networkx.ancestors(flow, sid) & networkx.descendants(flow, sid))

    def within(self, grid: Collection[str]) -> list[Connection]:
        """The connections that a user has made from these simulators to themselves."""
        return [
            each
            for each in self.connections
            if each.source.sid in grid
            and each.target.sid in grid
            and each.target.attribute not in (PORT, DRIVE)
        ]
