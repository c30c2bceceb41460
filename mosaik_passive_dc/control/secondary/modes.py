"""The modes of the secondary loop while no DGU is at a limit and every link is up.

The model is linear and goes from one period to the next. The DGUs keep their dynamics, the lines
lose their inductance, and a link's losses count by their mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm
from scipy.sparse.linalg import splu

from mosaik_passive_dc.arrays import Complexes, Floats, Ints
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.secondary.consensus import ESTIMATE_GAIN
from mosaik_passive_dc.control.secondary.graph import SHORT, SharingGraph
from mosaik_passive_dc.control.secondary.tuning import Designs, Gains, Tuning
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.scenario import Scenario

#: Up to this many states in all, every mode is found. Beyond, only some patterns are looked at.
_MOST_STATES = 900
#: The number of such teams that are looked at, for the slowest and for the fastest pattern.
_TEAMS = 3


class _Source(NamedTuple):
    """x' = J x + E setpoint − B i_out and v = C x. It shares i_out + g v + c v'."""

    J: Floats
    E: Floats
    B: Floats
    C: Floats
    g: float
    c: float


class _Team(NamedTuple):
    """Some DGUs and what couples them."""

    dgus: Ints
    #: S and F: the network at their terminals.
    conductance: Floats
    capacitance: Floats
    #: The matrix of `SharingGraph.compare`, and its part that comes from a DGU's own value.
    compare: Floats
    own: Floats


def loop_modes(
    scenario: Scenario, designs: Designs, tuning: Tuning, graph: SharingGraph
) -> tuple[Complexes, bool]:
    """The factors by which the modes change each period, and whether these are all of them.

    Islands whose links do not reach all their DGUs are left out: they hold.
    """
    acting = np.flatnonzero(graph.whole)
    teams = [acting[graph.team[acting] == team] for team in np.unique(graph.team[acting])]
    states = np.array([len(dgus) * (9 + 3 * tuning.delay) for dgus in teams], dtype=float)
    exact = (states**3).sum() <= _MOST_STATES**3 and len(teams) <= 100
    if exact:
        parts = _whole_teams(graph, teams)
    else:
        parts = _patterns(graph, tuning) if 3 * tuning.delay <= _MOST_STATES else []
    modes = [np.zeros(0, dtype=complex)]
    for team in parts:
        dgus = [scenario.dgus[k] for k in team.dgus]
        sources = [_source(dgu, designs[dgu.name]["impedance"]) for dgu in dgus]
        modes.append(np.linalg.eigvals(_transition(scenario, tuning, team, sources)))
    found = np.concatenate(modes)
    # Adding one number to every Ω changes nothing, and neither does a loop with a gain of 0.
    return found[np.abs(found - 1) > 1e-9], bool(exact)


def _whole_teams(graph: SharingGraph, teams: Sequence[Ints]) -> list[_Team]:
    size, count = len(graph.shunt), len(graph.bus)
    ties = sparse.csc_array(
        (np.full(count, 1 / SHORT), (graph.bus, np.arange(count))), (size, count)
    )
    nodal = graph.lines + sparse.diags_array(graph.shunt)
    solve = splu(sparse.csc_array(nodal + sparse.diags_array(ties.sum(axis=1)))).solve
    parts = []
    for dgus in teams:
        # The bus voltages for one volt at each terminal. The loads' capacitors follow them.
        follow = solve(ties[:, dgus].toarray())
        conductance = (np.eye(len(dgus)) - follow[graph.bus[dgus]]) / SHORT
        capacitance = follow.T @ (graph.capacitance[:, None] * follow)
        rating = graph.rating[dgus]
        if graph.central:
            compare = np.eye(len(dgus)) - rating / rating.sum()
        else:
            compare = graph.talk[dgus][:, dgus].toarray() / rating[:, None]
        parts.append(_Team(dgus, conductance, capacitance, compare, np.diag(compare)))
    return parts


def _patterns(graph: SharingGraph, tuning: Tuning) -> list[_Team]:
    """In a pattern, each DGU acts as if it were alone with one conductance."""
    parts = []
    own = graph.total(graph.talk.diagonal()) / graph.total(graph.rating)
    # The DGU that follows most slowly speaks for its team.
    order = np.argsort(-tuning.response, kind="stable")
    speakers = order[np.unique(graph.team[order], return_index=True)[1]]
    speakers = speakers[graph.whole[speakers]]
    for (spreading, moved), sign in ((graph.slowest, 1), (graph.fastest, -1)):
        for k in speakers[np.argsort(sign * (spreading * moved)[speakers])][:_TEAMS]:
            ohms = max(graph.resistance[k] / moved[k] - graph.droop[k], SHORT)
            patterns = [(0.0, 0.0)] + [(spreading[k], 1 / ohms)] * int(graph.size[k] > 1)
            parts += [
                _Team(
                    np.array([k]),
                    np.array([[g]]),
                    np.zeros((1, 1)),
                    np.array([[rate]]),
                    np.maximum(own[[k]], rate / 2),
                )
                for rate, g in patterns
            ]
    return parts


def _source(dgu: DGU, impedance: dict[str, object] | None) -> _Source:
    if impedance is None:  # Of one that is controlled from outside, only the droop is known.
        rate, one = 1 / np.sqrt(dgu.inductance * dgu.capacitance), np.ones(1)
        droop = max(dgu.virtual_resistance, SHORT)
        return _Source(-rate * one[:, None], rate * one, rate * droop * one, one, 0.0, 0.0)
    source = Impedance.from_dict(impedance).split()[0]
    J, B, C = source.closed, source.B - source.Bu * source.feed, source.C
    # The setpoint enters where the droop does: wherever the current acts, except on the capacitor.
    E = B - C * (C @ B) / (C @ C)
    settling = np.linalg.lstsq(-J.T, C)[0]
    if abs(settling @ E) < 1e-9:  # Without droop: as far from the terminals as can be.
        rows = [C @ np.linalg.matrix_power(J / np.abs(J).max(), k) for k in range(len(J) - 1)]
        E = np.linalg.lstsq(np.array([settling, *rows]), np.eye(len(J))[0])[0]
    inside = (dgu.conductance, dgu.capacitance) if dgu.kind.inductor_feeds_bus else (0.0, 0.0)
    return _Source(J, E / (settling @ E), B, C, *inside)


def _held(team: _Team, sources: Sequence[_Source], period: float) -> tuple[Floats, Floats, Floats]:
    """Of (states, setpoints): the states one period later, the voltages and the currents."""
    count = len(sources)
    J, E, B, C = (block_diag(*blocks) for blocks in list(zip(*sources, strict=True))[:4])
    free, voltage = np.hstack([J, E.T]), np.hstack([C, np.zeros((count, count))])
    output = np.linalg.solve(
        np.eye(count) + team.capacitance @ C @ B.T,
        team.conductance @ voltage + team.capacitance @ C @ free,
    )
    slope = free - B.T @ output
    g, c = np.array([(source.g, source.c) for source in sources]).T[:, :, None]
    later = expm(period * np.vstack([slope, 0 * voltage]))[: len(J)]
    return later, voltage, output + g * voltage + c * (C @ slope)


def _transition(
    scenario: Scenario, tuning: Tuning, team: _Team, sources: Sequence[_Source]
) -> Floats:
    """The matrix that takes the loop through one period. A signal is a block of its rows."""
    assert scenario.secondary is not None
    count, loss = len(sources), scenario.secondary.loss
    gains = Gains(*(gain[team.dgus, None] for gain in tuning.gains))
    rating = tuning.graph.rating[team.dgus, None]
    ohms = tuning.graph.resistance[team.dgus, None]
    later, voltage, current = _held(team, sources, scenario.secondary.period)
    size = len(later) + count * (7 + 3 * (tuning.delay + 1))
    unused = iter(np.eye(size)[len(later) :].reshape(-1, count, size))
    updates: list[tuple[Floats, Floats]] = []

    def carried(sent: Floats, held: Floats) -> Floats:
        """Send a signal to the state `held`, and return what is due there."""
        for _ in range(tuning.delay):
            updates.append((travelling := next(unused), sent))
            sent = travelling
        updates.append((held, loss * held + (1 - loss) * sent))
        return sent

    states, setpoint = np.eye(len(later), size), next(unused)
    now = np.vstack([states, setpoint])
    error, share = voltage @ now, current @ now / rating
    if tuning.graph.central:
        correction = next(unused)
        change = gains.voltage_gain * (error - team.compare @ error)
        change += gains.sharing_gain * ohms * rating * (team.compare @ share)
        updates.append((correction, correction - change))
        carried(correction - change, setpoint)
    else:
        aligned = gains.surplus_gain > 0

        def differences(own: Floats, heard: Floats) -> Floats:
            return team.compare @ heard + team.own[:, None] * (own - heard)

        change = np.zeros((count, size))
        if gains.voltage_gain.any():
            omega, heard = next(unused), next(unused)
            error = error - differences(np.where(aligned, heard, omega), heard)
            updates.append((omega, omega + gains.consensus_gain * error))
            carried(updates[-1][1], heard)
            change += gains.voltage_gain * error
        shares = next(unused)
        due = carried(share, shares)
        shed = gains.sharing_gain * differences(share, shares)
        if aligned.any():
            surplus, heard, news = next(unused), next(unused), next(unused)
            apart = team.compare @ shares - differences(surplus, heard)
            estimate = (1 - gains.surplus_leak) * surplus + ESTIMATE_GAIN * apart
            updates += [(surplus, estimate), (news, (1 - loss) * due)]
            carried(estimate, heard)
            shed = gains.sharing_gain * (team.compare @ news) + gains.surplus_gain * estimate
        updates.append((setpoint, setpoint - change - ohms * rating * shed))
    applied = next(new for old, new in updates if old is setpoint)
    updates.append((states, later @ np.vstack([states, applied])))
    old, new = (np.vstack(blocks) for blocks in zip(*updates, strict=True))
    return new[:, old.argmax(axis=1)]
