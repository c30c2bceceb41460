"""The secondary loop as a linear map from one period to the next.

The DGUs keep their dynamics, the lines lose their inductance, and a link's losses count by their
mean. A signal is a matrix with a row for each DGU, which gives its values from the loop's state.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from mosaik_passive_dc.arrays import Floats, Ints
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.secondary.consensus import ESTIMATE_GAIN
from mosaik_passive_dc.control.secondary.graph import SHORT
from mosaik_passive_dc.control.secondary.tuning import Gains, Tuning
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.scenario import Secondary

#: Ω: a source with less droop than this has none.
_NO_DROOP = 1e-9
#: At most, an agent keeps so many values, and sends so many that may be under way.
_KEPT_VALUES, _SENT_VALUES = 7, 3


class SourceModel(NamedTuple):
    """x' = A x + E setpoint − B i_out and v = C x. The current to share is i_out + g v + c v'."""

    A: Floats
    E: Floats
    B: Floats
    C: Floats
    g: float
    c: float

    @classmethod
    def of(cls, dgu: DGU, impedance: Impedance | None) -> SourceModel:
        """From a DGU's impedance, without its delay."""
        if impedance is None:
            # Of one that is controlled from outside only the droop is known, so take a lag.
            rate, one = 1 / np.sqrt(dgu.inductance * dgu.capacitance), np.ones(1)
            droop = max(dgu.virtual_resistance, SHORT)
            return cls(-rate * one[:, None], rate * one, rate * droop * one, one, 0.0, 0.0)
        source = impedance.split()[0]
        A, B, C = source.closed, source.closed_B, source.C
        # The setpoint enters with the droop: wherever the current acts, except on the capacitor.
        E = B - C * (C @ B) / (C @ C)
        steady_gain = np.linalg.lstsq(-A.T, C)[0]
        if abs(steady_gain @ E) < _NO_DROOP:  # It then enters as far from the terminals as can be.
            rows = [C @ np.linalg.matrix_power(A / np.abs(A).max(), k) for k in range(len(A) - 1)]
            E = np.linalg.lstsq(np.array([steady_gain, *rows]), np.eye(len(A))[0])[0]
        g, c = (dgu.conductance, dgu.capacitance) if dgu.kind.inductor_feeds_bus else (0.0, 0.0)
        return cls(A, E / (steady_gain @ E), B, C, g, c)


class Coupling(NamedTuple):
    """Some DGUs, and the network and the links between them."""

    dgus: Ints
    #: S and F: the network at their terminals.
    conductance: Floats
    capacitance: Floats
    #: The matrix of `SharingGraph.compare`, and its part that comes from a DGU's own value.
    compare: Floats
    own: Floats


class _Plant(NamedTuple):
    """Matrices that act on the sources' states, followed by their setpoints."""

    #: The states one period later.
    later: Floats
    voltage: Floats
    shared_current: Floats


def _plant(coupling: Coupling, sources: Sequence[SourceModel], period: float) -> _Plant:
    count = len(sources)
    A = block_diag(*(source.A for source in sources))
    E = block_diag(*(source.E for source in sources)).T
    B = block_diag(*(source.B for source in sources)).T
    C = block_diag(*(source.C for source in sources))
    unloaded_rates = np.hstack([A, E])
    voltage = np.hstack([C, np.zeros((count, count))])
    # The output current is conductance·v + capacitance·v', and v' depends on it in turn.
    output = np.linalg.solve(
        np.eye(count) + coupling.capacitance @ C @ B,
        coupling.conductance @ voltage + coupling.capacitance @ C @ unloaded_rates,
    )
    rates = unloaded_rates - B @ output
    held_setpoints = np.zeros(voltage.shape)
    later = expm(period * np.vstack([rates, held_setpoints]))[: len(A)]
    g = np.array([[source.g] for source in sources])
    c = np.array([[source.c] for source in sources])
    return _Plant(later, voltage, output + g * voltage + c * (C @ rates))


class _Loop:
    """Collects the loop's states, and the value of each after one period."""

    def __init__(self, plant_states: int, dgus: int, delay: int, loss: float) -> None:
        self._delay, self.loss = delay, loss
        size = plant_states + dgus * (_KEPT_VALUES + _SENT_VALUES * (delay + 1))
        identity = np.eye(size)
        self.plant_states = identity[:plant_states]
        self._unused = iter(identity[plant_states:].reshape(-1, dgus, size))
        self._updates: list[tuple[Floats, Floats]] = []

    def new_state(self) -> Floats:
        """The signal of one more state of each DGU."""
        return next(self._unused)

    def update(self, state: Floats, value: Floats) -> Floats:
        """Set a state's next value, and return that."""
        self._updates.append((state, value))
        return value

    def delayed(self, sent: Floats) -> Floats:
        """The signal at the far end of a link, if nothing is lost."""
        for _ in range(self._delay):
            under_way = self.new_state()
            self.update(under_way, sent)
            sent = under_way
        return sent

    def receive(self, state: Floats, arriving: Floats) -> Floats:
        """A state takes what arrives, and keeps its value if that is lost. Return its next."""
        return self.update(state, self.loss * state + (1 - self.loss) * arriving)

    def matrix(self) -> Floats:
        """The transition of the states that are in use."""
        states = np.vstack([state for state, _ in self._updates])
        values = np.vstack([value for _, value in self._updates])
        return values[:, states.argmax(axis=1)]


class _Measured(NamedTuple):
    """The signals that a controller acts on."""

    setpoint: Floats
    voltage_error: Floats
    #: The current over the rating.
    share: Floats


def transition(
    secondary: Secondary, tuning: Tuning, coupling: Coupling, sources: Sequence[SourceModel]
) -> Floats:
    """The matrix that takes the loop through one period."""
    graph, dgus = tuning.graph, coupling.dgus
    gains = Gains(*(gain[dgus, None] for gain in tuning.gains))
    rating = graph.rating[dgus, None]
    volts_per_share = graph.resistance[dgus, None] * rating
    plant = _plant(coupling, sources, secondary.period)

    loop = _Loop(len(plant.later), len(dgus), tuning.delay, secondary.loss)
    setpoint = loop.new_state()
    now = np.vstack([loop.plant_states, setpoint])
    measured = _Measured(setpoint, plant.voltage @ now, plant.shared_current @ now / rating)
    controller = _central if graph.central else _consensus
    applied = controller(loop, coupling, gains, volts_per_share, measured)
    loop.update(loop.plant_states, plant.later @ np.vstack([loop.plant_states, applied]))
    return loop.matrix()


def _central(
    loop: _Loop, coupling: Coupling, gains: Gains, volts_per_share: Floats, measured: _Measured
) -> Floats:
    """Add the central controller to the loop, and return the next setpoints."""
    mean_error = measured.voltage_error - coupling.compare @ measured.voltage_error
    change = gains.voltage_gain * mean_error
    change += gains.sharing_gain * volts_per_share * (coupling.compare @ measured.share)
    correction = loop.new_state()
    command = loop.update(correction, correction - change)
    return loop.receive(measured.setpoint, loop.delayed(command))


def _consensus(
    loop: _Loop, coupling: Coupling, gains: Gains, volts_per_share: Floats, measured: _Measured
) -> Floats:
    """Add the consensus agents to the loop, and return the next setpoints."""
    with_surplus = gains.surplus_gain > 0

    def differences(own: Floats, received: Floats) -> Floats:
        """Each agent's own value against the last ones from its neighbours."""
        return coupling.compare @ received + coupling.own[:, None] * (own - received)

    restoring = np.zeros(measured.setpoint.shape)
    if gains.voltage_gain.any():
        omega, received_omega = loop.new_state(), loop.new_state()
        # With a surplus, an agent compares its neighbours' values with its own of the same age.
        own_omega = np.where(with_surplus, received_omega, omega)
        mean_error = measured.voltage_error - differences(own_omega, received_omega)
        next_omega = loop.update(omega, omega + gains.consensus_gain * mean_error)
        loop.receive(received_omega, loop.delayed(next_omega))
        restoring += gains.voltage_gain * mean_error

    received_share, arriving_share = loop.new_state(), loop.delayed(measured.share)
    loop.receive(received_share, arriving_share)
    if with_surplus.any():
        surplus, received_surplus = loop.new_state(), loop.new_state()
        apart = coupling.compare @ received_share - differences(surplus, received_surplus)
        estimate = loop.update(surplus, (1 - gains.surplus_leak) * surplus + ESTIMATE_GAIN * apart)
        loop.receive(received_surplus, loop.delayed(estimate))
        # The direct term uses only shares that have just arrived.
        fresh_share = loop.new_state()
        loop.update(fresh_share, (1 - loop.loss) * arriving_share)
        shed = gains.sharing_gain * (coupling.compare @ fresh_share) + gains.surplus_gain * estimate
    else:
        shed = gains.sharing_gain * differences(measured.share, received_share)
    return loop.update(measured.setpoint, measured.setpoint - restoring - volts_per_share * shed)
