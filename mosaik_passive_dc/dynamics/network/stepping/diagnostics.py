"""What to tell the user when a step is inaccurate or the run cannot go on."""

from __future__ import annotations

import math

import numpy as np

from mosaik_passive_dc.dynamics.exchange.notes import Notes
from mosaik_passive_dc.dynamics.network.network import Network, Step
from mosaik_passive_dc.dynamics.network.stages import NotConvergedError
from mosaik_passive_dc.dynamics.network.stepping.error_estimate import ErrorEstimator, Trial
from mosaik_passive_dc.dynamics.network.stepping.step_budget import StepBudget
from mosaik_passive_dc.errors import RunError
from mosaik_passive_dc.model.scenario import Integration
from mosaik_passive_dc.nodal.circuit import Circuit

#: A voltage of this many times the setpoint means that the run has diverged.
_RUNAWAY = 1000
#: After so many inaccurate single ticks in a row, a nonlinear source has no solution to follow.
_STUCK = 1000
#: V: no inductor's kick is this high, so the numbers have overflowed.
_OVERFLOW = 1e100


def bare_load_text(circuit: Circuit, k: int) -> str:
    """The diagnosis for the k-th sink, which is one of `circuit.bare`."""
    sinks, layout = circuit.sinks, circuit.layout
    kind = "power" if sinks.power[k, 0] else "current"
    return (
        f"{layout.load_name(sinks.loads[k])} is a {kind} load with no capacitance behind an "
        f"inductive line, so the voltage at {layout.buses[sinks.bus[k]]} can jump or grow without "
        "bound; give the load its input capacitance"
    )


class Diagnostics:
    """Each message names the element, the time and the likeliest cause."""

    def __init__(
        self, network: Network, estimator: ErrorEstimator, settings: Integration, notes: Notes
    ) -> None:
        self._network, self._estimator, self._notes = network, estimator, notes
        self._max_steps, self._budget = settings.max_steps, StepBudget(settings.max_steps)
        given = [abs(v) for v in network.ports.initial_voltages if v is not None]
        #: V: the highest level that is known so far.
        self._highest = max([1.0, *given])
        self._inaccurate_ticks = 0

    def restart(self) -> None:
        """A new transient begins."""
        self._budget.restart()

    def warn_inaccurate(self, trial: Trial, *, shortest: bool) -> None:
        """Warn of a step that stands in spite of its error. `shortest`: it cannot be shorter."""
        if not self._notes.would_warn("error", shortest):
            return
        name, bus = self._estimator.worst_element(trial)
        said = (
            f"At t = {self._network.time:g} s the error estimate at {name} is "
            f"{trial.error:.2g} times tolerance = {self._estimator.tolerance[bus]:g} V"
        )
        if bare := self._bare_load(bus):
            said += f": {bare}"
        elif shortest:
            said += (
                f": time_resolution = {self._network.clock.resolution:g} s is too coarse for such "
                "a fast transient. Use a finer one to see it"
            )
        self._notes.warn("error", shortest, said + ".")

    def unsolvable(self, error: Exception) -> RunError:
        """For a step that has no solution."""
        if isinstance(error, NotConvergedError):
            cause = "its loads have no consistent voltage; give the bus a capacitance"
            return self._failure(error.bus, cause)
        cause = "the network's equations are singular; check for extreme values"
        return self._failure(int(self._network.layout.stores.argmin()), cause)

    def check(self, trial: Trial, *, may_grow: bool, disturbed: bool, shortened: bool) -> None:
        """Raise RunError if the run must not go on with this step.

        `shortened` says that error control chose its length.
        """
        length = trial.step.end - trial.step.origin
        if may_grow or not math.isfinite(trial.error):
            self._check_divergence(trial.step)
        if self._network.ports.provisional:
            self._check_progress(trial, stuck=length == 1 and trial.error > 1 and not disturbed)
        if shortened and self._budget.spend(length, trial.cubic_part):
            cause = (
                f"the transient has not begun to decay after max_steps = {self._max_steps} "
                "steps, as in a lasting oscillation; raise max_steps or tolerance to follow it"
            )
            at_buses = trial.top_coefficients[-1, : self._network.layout.size]
            raise self._failure(int(at_buses.argmax()), cause)

    def _check_divergence(self, step: Step) -> None:
        layout = self._network.layout
        sizes = np.abs(self._network.voltages + step.changes[: layout.size, -1])
        if sizes.max() < _RUNAWAY * self._highest:
            return
        self._highest = max(self._highest, float(layout.nominal.max()))
        sizes = np.nan_to_num(sizes, nan=np.inf)
        sizes[~layout.stores & (sizes < _OVERFLOW)] = 0.0  # An inductor's kick is no divergence.
        if sizes.max() > (limit := _RUNAWAY * self._highest):
            cause = f"the voltage diverges past {limit:.3g} V; check gains and loads"
            raise self._failure(int(sizes.argmax()), cause)

    def _check_progress(self, trial: Trial, *, stuck: bool) -> None:
        """Stop a run in which even single ticks stay inaccurate, with nothing to disturb it."""
        self._inaccurate_ticks = self._inaccurate_ticks + 1 if stuck else 0
        if self._inaccurate_ticks > _STUCK:
            raise RunError(
                f"{self._estimator.worst_element(trial)[0]}, at t = {self._network.time:g} s: its "
                "equations have no solution that steps can follow. Either time_resolution is too "
                "coarse, or a law switches at once on a current that the switch itself moves, as a "
                "PI on a step-up converter does beside other capacitors; give it a sample_rate, or "
                "filter i_out."
            )

    def _bare_load(self, bus: int) -> str | None:
        """The diagnosis of an ill-posed load at or next to this bus, if there is one."""
        circuit, layout = self._network.circuit, self._network.layout
        near = [bus, *layout.to_bus[layout.from_bus == bus], *layout.from_bus[layout.to_bus == bus]]
        found = circuit.bare[np.isin(circuit.sinks.bus[circuit.bare], near)]
        return bare_load_text(circuit, int(found[0])) if len(found) else None

    def _failure(self, bus: int, cause: str) -> RunError:
        where = f"{self._network.layout.buses[bus]}, at t = {self._network.time:g} s"
        return RunError(f"{where}: {self._bare_load(bus) or cause}.")
