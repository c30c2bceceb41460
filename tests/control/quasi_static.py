"""Secondary control on a grid that settles within a period: a quick stand-in for a whole run.

The grid and the links are worked out here, from the tables; the laws and gains are the package's.
"""

from collections import deque

import networkx as nx
import numpy as np
from grids import dgu, grid, line, load

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.control.design_summary import DesignSummary
from mosaik_passive_dc.control.secondary.central import Central
from mosaik_passive_dc.control.secondary.consensus import Agent, Consensus
from mosaik_passive_dc.control.secondary.members import Readings
from mosaik_passive_dc.control.secondary.messages import Messages, no_messages
from mosaik_passive_dc.control.secondary.tuning import tune

B = {"resistance": 0.05, "inductance": 2e-3, "capacitance": 4.7e-3, "conductance": 0.0}
SHAPES = ("ring", "feeder", "star", "mesh")


def chain(loads, pairs, ohms, kind="consensus", **converters):
    """A 380 V DGU and a load on each bus. `converters` has a list for each key that differs."""
    converters = {"virtual_resistance": 0.4, "setpoint": 380.0, **converters}
    columns = {key: np.broadcast_to(each, len(loads)).tolist() for key, each in converters.items()}
    ohms = np.broadcast_to(ohms, len(pairs)).tolist()
    tables = grid(
        [
            dgu(f"dgu{k}", f"bus{k}", **B, **{key: each[k] for key, each in columns.items()})
            for k in range(len(loads))
        ],
        [load(f"load{k}", f"bus{k}", conductance=float(each)) for k, each in enumerate(loads)],
        [line(f"line{k}", f"bus{a}", f"bus{b}", ohms[k], 1e-5) for k, (a, b) in enumerate(pairs)],
    )
    return {**tables, "secondary": {"kind": kind, "period": 0.02}}


def timed(tables, periods, events=(), **secondary):
    """Make the tables ready for a whole run of so many periods."""
    tables["simulation"].update(duration=round(0.02 * periods, 9), step=0.02, group_size=100)
    tables["secondary"].update(secondary)
    return {**tables, "event": list(events)}


def feeder_of_four(kind="consensus", **converters):
    return chain([0.1, 0.04, 0.08, 0.12], pairs_of("feeder", 4), 0.1, kind, **converters)


def course(results, tables):
    """A whole run's shares and its weighted mean voltage error, with a row for each period."""
    rows = np.flatnonzero(np.isclose(results.time / 0.02, np.round(results.time / 0.02), 0, 1e-9))
    rows = rows[np.unique(results.time[rows], return_index=True)[1]]
    ratings = np.array([each.get("rating", 1.0) for each in tables["dgu"]])
    currents = [results[f"{each['name']}.I_filter[A]"][rows] for each in tables["dgu"]]
    errors = [results[f"{each['bus']}.V[V]"][rows] - each["setpoint"] for each in tables["dgu"]]
    return np.transpose(currents) / ratings, np.average(errors, axis=0, weights=ratings)


def pairs_of(shape, count, rng=None):
    if shape == "mesh":
        pairs = [(int(rng.integers(k)), k) for k in range(1, count)]
        pairs += [rng.choice(count, 2, replace=False).tolist() for _ in range(count // 3)]
    else:
        pairs = [(0 if shape == "star" else k - 1, k) for k in range(1, count)]
        pairs += [(0, count - 1)] * (shape == "ring")
    return sorted({tuple(sorted(pair)) for pair in pairs})


def two_halves(count, shape="ring", ohms=0.1):
    """Equal DGUs, of which the second half has three times the load."""
    return chain(np.where(np.arange(count) < count / 2, 0.03, 0.09), pairs_of(shape, count), ohms)


def random_grid(seed, count, kind="consensus"):
    """Ratings up to ten times apart, droops that fit them or not, and any delay and loss."""
    rng = np.random.default_rng(seed)
    pairs = pairs_of(SHAPES[seed % 4], count, rng)
    ratings = 20 * rng.choice([1.5, 4, 10]) ** rng.random(count)
    tables = chain(
        rng.uniform(0, 0.12, count),
        pairs,
        rng.choice([0.02, 0.1, 0.3]) * rng.uniform(0.5, 2, len(pairs)),
        kind,
        rating=ratings,
        virtual_resistance=0.4 * ratings.mean() / ratings if rng.random() < 0.5 else 0.4,
        setpoint=380 + rng.choice([0, 2]) * rng.uniform(-1, 1, count),
    )
    tables["secondary"].update(
        delay=0.02 * int(rng.choice([0, 1, 3])), loss=float(rng.choice([0, 0.1, 0.3]))
    )
    return tables


class Loop:
    """One DGU for each bus, in the buses' order. Change `loads`, `up` and `enabled` at will."""

    def __init__(self, tables):
        scenario = mpdc.scenario_from_dict(tables)
        self.count = count = len(scenario.dgus)
        quick = {each.name: DesignSummary() for each in scenario.dgus}
        tuning = tune(scenario, quick)
        self.goal, self.droop, self.rating = np.array(
            [(each.setpoint, each.virtual_resistance, each.rating or 1.0) for each in scenario.dgus]
        ).T
        self.loads = np.array([each.conductance for each in scenario.loads])
        self.graph = nx.Graph()
        for each in scenario.lines:
            self.graph.add_edge(int(each.from_bus[3:]), int(each.to_bus[3:]), g=1 / each.resistance)
        self._lines = nx.laplacian_matrix(self.graph, range(count), "g").toarray()
        self.central = scenario.secondary.kind == "central"
        agents = [
            Agent(
                name=each.name,
                setpoint=each.setpoint,
                virtual_resistance=each.virtual_resistance,
                rating=self.rating[k],
                grid_resistance=tuning.graph.grid_resistance[k],
                **{key: gain[k] for key, gain in tuning.gains._asdict().items() if gain[k]},
            )
            for k, each in enumerate(scenario.dgus)
        ]
        if self.central:
            self.law = Central(
                agents, 1.0, tuning.delay, tuning.timeout, tuning.timeout - tuning.delay
            )
            self.ends = np.tile(np.arange(count), (2, 1))
            self._heard = np.array([np.full(count, -1.0), self.goal])
        else:
            self.law = Consensus(agents, 1.0, tuning.timeout, "")
            self.ends = np.array(nx.DiGraph(self.graph).edges).T
            self.law.add_links(self.ends[1])
            self._heard = no_messages(self.ends.shape[1])
        self.up, self._fresh = np.ones((2, self.ends.shape[1]), dtype=bool)
        self._fresh[:] = False
        self.enabled = np.ones(count, dtype=bool)
        self.setpoints, self.time = self.goal, 0
        self.delay, self.timeout, self._loss = tuning.delay, tuning.timeout, scenario.secondary.loss
        self._travelling, self._rng = deque(), np.random.default_rng(0)

    def settle(self, setpoints):
        """The voltages and shares at these setpoints."""
        stiffness = self.enabled / self.droop
        nodal = self._lines + np.diag(self.loads + stiffness)
        voltages = np.linalg.solve(nodal, stiffness * setpoints)
        return voltages, stiffness * (setpoints - voltages) / self.rating

    def run(self, periods):
        """The setpoints, mean voltage errors and shares, with a row for each period."""
        rows = []
        for _ in range(periods):
            voltages, shares = self.settle(self.setpoints)
            error = np.average(voltages - self.goal, weights=self.rating * self.enabled)
            rows.append((self.setpoints, error, shares))
            currents, nothing = shares * self.rating, np.zeros(self.count)
            self._step(Readings(voltages, currents, currents, 1.0 - self.enabled, nothing))
        return [np.array(column) for column in zip(*rows, strict=True)]

    def _step(self, readings):
        if self.central:
            self.law.step(readings, self.time - 1 - self._heard[0])
            sent = np.array([np.full(self.count, self.time), self.law.members.command])
        else:
            size, heard = np.full(self.count, self.count), Messages(*self._heard)
            sent = np.array(self.law.step(float(self.time), readings, size, heard, self._fresh))
        self._travelling.append(sent)
        if len(self._travelling) > self.delay:
            self._fresh = self.up & (self._rng.random(len(self.up)) >= self._loss)
            self._heard[:, self._fresh] = self._travelling.popleft()[:, self.ends[0, self._fresh]]
        self.setpoints = self._heard[1].copy() if self.central else self.law.members.command
        self.time += 1


def spread(shares):
    return np.ptp(shares, axis=-1) / np.abs(shares).mean(axis=-1)
