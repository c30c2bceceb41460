"""Keeps the energies and the batteries' charges right where transients are skipped.

A quasi-static step gets the integral of every voltage and current right. It misses only the
product of their deviations, which is about the energy that the transient stores and dissipates.
"""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.dynamics.exchange.collocation import SLOPE
from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.network.network import Network, Step
from mosaik_passive_dc.dynamics.network.start import Point
from mosaik_passive_dc.dynamics.network.stepping.disturbances import Reach
from mosaik_passive_dc.dynamics.network.stepping.thresholds import battery_powers, battery_reserves

#: The steps may miss this part of the energy that an interval moves, and the second with batteries.
_MISSED_ENERGY, _MISSED_CHARGE = 1e-5, 1e-6
#: In tolerances: they may also miss the energy that moves the grid's capacitors by this much.
_MISSED_VOLTAGE = 0.1
#: Missed energy shifts the moment at which a battery ends, and so the voltage while it falls or
#: rises after that. So an interval must be this many times as long as the capacitors last.
_LONG_INTERVAL = 100
#: A battery needs no trial step if its reserve would last for this many times the step.
_RESERVE_MARGIN = 2


class SkippedEnergy:
    """It follows the batteries from step to step."""

    def __init__(self, network: Network, notes: Notes) -> None:
        self._network, self._notes = network, notes
        #: The positions of the DGUs whose groups have batteries.
        self._dgus: Ints = np.zeros(0, dtype=np.intp)
        #: For each: the J that it can give or take until it is empty or full, the size of its power
        #: in W, and its efficiency.
        self._room, self._power, self._efficiency = np.zeros((3, 0))
        #: J: by how much each DGU's charge may be off, since it was last empty or full.
        self._doubt: Floats = np.zeros(len(network.dgu_currents))
        #: s: by how much the transient under way may be early or late for that reason.
        self._shift = 0.0

    def step_taken(self, step: Step) -> None:
        """A step that was solved with the present ports is about to be committed."""
        network, ports = self._network, self._network.ports
        if not len(ports.reserving):
            return
        depleted, least, most, *_ = battery_reserves(network, step)
        self._dgus, self._efficiency = ports.watch.owner[ports.reserving], ports.reserves()[-1]
        self._room = np.minimum(depleted[:, -1] - least, most - depleted[:, -1])
        self._power = np.abs(battery_powers(network, step)[:, -1])
        for k in np.flatnonzero((self._room <= 0) & (self._power > 0)).tolist():
            self._shift = max(self._shift, self._doubt[self._dgus[k]] / self._power[k])
            self._doubt[self._dgus[k]] = 0.0

    def may_end_a_battery(self, reach: Reach) -> bool:
        """Whether this transient alone could leave one empty or full."""
        return bool((reach.exchanged[self._dgus] >= self._room * self._efficiency).any())

    def missed(self, reach: Reach) -> float:
        """J: about what skipping this transient misses."""
        exchanged, efficiency = reach.exchanged[self._dgus], self._efficiency
        # A battery's loss has a kink where its power reverses.
        reversed_energy = reach.reverses[self._dgus] * exchanged
        return reach.energy + float(reversed_energy @ (1 / efficiency - efficiency))

    def allowed(self, target: Point, seconds: float, tolerance: float) -> float:
        """J: what may be missed in an interval of this length. `tolerance` is in V."""
        network = self._network
        powers = (self._powers(at) for at in (Point(network.state, network.dgu_currents), target))
        moved = seconds * max(*map(np.sum, powers), np.maximum(network.circuit.power, 0.0).sum())
        voltages = np.maximum(np.abs(network.voltages), tolerance)
        charges, part = network.capacitance * voltages, _MISSED_ENERGY
        if np.isfinite(self._room).any():
            part = _MISSED_CHARGE if moved > _LONG_INTERVAL * (charges @ voltages) else 0.0
        return float(part * moved + _MISSED_VOLTAGE * tolerance * charges.sum())

    def miss(self, joules: float) -> None:
        """A transient has been skipped."""
        self._doubt += joules

    def batteries_last(self, target: Point, seconds: float) -> bool:
        """Whether none comes near its end, at its present power and the target's together."""
        reach = _RESERVE_MARGIN * seconds * (self._power + self._powers(target)[self._dgus])
        return bool((reach < self._room * self._efficiency).all())

    def come_to_rest(self) -> None:
        """The transient is over, unless a battery has just ended and so begins one."""
        if self._room.min(initial=np.inf) > 0:
            self._shift = 0.0

    def check_interval_end(self, step: Step, tolerance: Floats) -> None:
        """Warn if the voltages still move so fast after a battery's end that its shift shows."""
        if not self._shift:
            return
        clock, buses = self._network.clock, self._network.layout.buses
        slopes = step.changes[: len(buses)] @ SLOPE[:, -1] / clock.seconds(step.end - step.origin)
        if ((doubt := self._shift * np.abs(slopes)) > tolerance).any():
            bus, time = buses[int(doubt.argmax())], clock.seconds(step.end)
            text = (
                f"{bus}, at t = {time:g} s: its voltage may be {doubt.max():.2g} V off. It still "
                "moves after a battery has become empty or full, and skipping can shift that "
                f'moment by {self._shift:.2g} s; set transients = "all".'
            )
            self._notes.warn("shifted", None, text)

    def _powers(self, at: Point) -> Floats:
        """W: the size of each DGU's."""
        sizes: Floats = np.abs(at.state[self._network.layout.dgu_bus] * at.dgu_currents)
        return sizes
