"""Steps the network through time, one exchange with the DGUs after another.

The DGUs send their ports for a step before the network can know whether that step is accurate.
Usually the last step's error predicts it well. Where it cannot, the network looks ahead: it asks
for an exchange after a single tick and tries the planned step then. If the step is good, it
stands. If not, the single tick becomes the step, and a shorter one is planned from there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.dynamics.exchange import collocation
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.collocation import STAGES
from mosaik_passive_dc.dynamics.exchange.messages import Drive, Note, Port
from mosaik_passive_dc.dynamics.network.circuit import Change, Circuit
from mosaik_passive_dc.dynamics.network.ports import Sources
from mosaik_passive_dc.dynamics.network.stages import NotConvergedError, StageSolver
from mosaik_passive_dc.dynamics.network.start import initial_state, operating_point
from mosaik_passive_dc.dynamics.network.step_control import StepControl
from mosaik_passive_dc.dynamics.network.switching import allowed_currents, lost_energy
from mosaik_passive_dc.errors import RunError
from mosaik_passive_dc.model.scenario import Integration
from mosaik_passive_dc.verdict.equilibrium import (
    Equilibrium,
    NoEquilibriumError,
    find_equilibrium,
)
from mosaik_passive_dc.verdict.watchdog import Watchdog

#: The first step after a disturbance lets the state move by this many tolerances.
_FIRST_MOVE = 100
#: A voltage of this many times the setpoint means that the run has diverged.
_RUNAWAY = 1000
_INNER_NODES = collocation.NODES[:-1].tolist()


class _Step(NamedTuple):
    end: int
    changes: Floats
    dgu_currents: Floats
    #: The two top Legendre coefficients of each voltage and line drop, in tolerances.
    roughness: Floats
    #: The estimated error, in tolerances.
    error: float
    #: Whether a straight line between the ends would miss by a noticeable part of the tolerance.
    curved: bool


class View(NamedTuple):
    """What to report at an exchange. It shows the moment before any change acts."""

    #: s: the times to record. There are none while the network only looks ahead.
    times: list[float]
    #: The state, with a column for each time. The last column is the present.
    states: Floats
    circuit: Circuit


class Network:
    """The lines and loads during a run."""

    def __init__(
        self,
        circuit: Circuit,
        sources: Sources,
        settings: Integration,
        control: StepControl,
        clock: Clock,
    ) -> None:
        self.notes: list[Note] = []
        self._circuit, self._sources, self._settings = circuit, sources, settings
        self._control, self._clock = control, clock
        self._layout = layout = circuit.layout
        #: J: for each line, the energy lost in opening it.
        self.lost = np.zeros(len(layout.lines))
        self._solver = StageSolver(layout, settings.tolerance)
        self._watchdog = Watchdog(self.notes)
        self._weights = np.append(np.ones(layout.size), layout.resistance) / settings.tolerance
        self._jumpy = np.flatnonzero(np.append(~layout.stores, layout.inductance == 0))
        self._origin = self._end = self._effort = 0
        self._ahead: _Step | None = None
        #: What happened at the origin: nothing, another simulator's input, or an event.
        self._disturbance: Literal["input", "event"] | None = "event"
        self._target: Equilibrium | None = None

        steady = operating_point(circuit, sources) if settings.start == "steady" else None
        self._undisturbed = steady
        self._state, currents = initial_state(circuit, sources, steady)
        self.view = View([0.0], self._state[:, None], circuit)
        self._watchdog.check_loads(circuit, [0.0], self._state[: layout.size, None])
        self._drives: list[Drive] = [
            {
                "next": 0,
                "end": 0,
                "start": {
                    "steady": steady.dgu_currents[part].tolist() if steady else None,
                    "voltages": self._state[layout.dgu_bus[part]].tolist(),
                    "currents": currents[part].tolist(),
                },
            }
            for part in sources.slices
        ]
        control.stop_at(1)

    def advance(self, tick: int, ports: Sequence[Port]) -> bool:
        """Move to `tick`. Return whether it is a step boundary, where changes can act."""
        known, self._ahead = self._ahead, None
        step = known or self._solve_step(tick, ports)
        dense = step.curved and step.end - self._origin > 1
        self._drives = [
            {"next": step.end, "end": step.end, "solved": step.end, "dense": dense}
            for _ in self._sources.slices
        ]
        if not known:
            currents = step.dgu_currents.ravel().tolist()
            for drive, part in zip(self._drives, self._sources.slices, strict=True):
                drive["currents"] = currents[STAGES * part.start : STAGES * part.stop]
        if target := self._target:
            for drive, part in zip(self._drives, self._sources.slices, strict=True):
                drive["target"] = target.dgu_currents[part].tolist()
            self._target = None
        if step.end > tick:
            self._ahead = step
            weights = collocation.interpolation(np.array([1 / (step.end - self._origin)]))
            self.view = View([], self._state[:, None] + step.changes @ weights, self._circuit)
            return False
        self._commit(step, dense)
        return True

    def _solve_step(self, tick: int, ports: Sequence[Port]) -> _Step:
        changed, retuned = self._sources.receive(ports)
        if changed:
            self._disturb("event" if retuned else "input")
        if self._disturbance:
            self._check_equilibrium()
        control, length = self._control, self._end - self._origin
        if tick == self._end:
            step = self._force("planned", tick)
            control.taken(length, step.error, tried=False)
            return step

        trial = self._try(self._end)
        error, crossing = (trial.error if trial else 1e3), None
        if trial and self._sources.limited:
            crossing = self._sources.limit_crossing(trial.dgu_currents, self._settings.tolerance)
        # A fresh transient can hold modes far beyond the step, which the estimate underrates.
        accurate = error <= (0.4 if control.unproven else 1)
        # Looking ahead only because an input might have come must not change the result.
        if trial and crossing is None and (accurate or not self._wary()):
            control.taken(length, error, tried=True)
            return trial
        step = self._force("tick", tick)
        if crossing is not None and accurate:
            control.stop_at(self._origin + math.ceil(crossing * length))
        elif not (self._disturbance and step.error > 1):  # Else the jump may be over by now.
            control.refused(length, error)
        return step

    def _solve(self, which: Literal["planned", "tick"], end: int, *, insist: bool) -> _Step:
        ports = self._sources.ports(which, self._clock.seconds(end - self._origin))
        changes, currents = self._solver.solve(self._circuit, self._state, ports, insist=insist)
        shape = collocation.SHAPE @ changes.T
        if self._disturbance and len(self._jumpy):
            shape[:, self._jumpy] = collocation.SHAPE_AFTER_JUMP @ changes[self._jumpy].T
        shape = np.abs(shape) * self._weights
        *bends, fourth, fifth = shape.max(axis=1).tolist()
        # A ringing of amplitude a that a step damps away shows as about a/3 in the top
        # coefficient. That one can also vanish by chance of phase, so the next one backs it up,
        # with more weight until a step has shown that the coefficients fall off.
        error = 3 * max(fifth, fourth / (2 if self._control.unproven else 8))
        if len((sinks := self._circuit.sinks).loads):
            margins = self._state[sinks.bus, None] - sinks.min_voltage
            if (margins * (margins + changes[sinks.bus]) < 0).any():
                error *= 4  # A kink in a load's current is missed by the high coefficients.
        return _Step(end, changes, currents, shape[-2:], error, max(*bends, fourth, fifth) > 0.1)

    def _try(self, end: int) -> _Step | None:
        try:
            step = self._solve("planned", end, insist=False)
        except (NotConvergedError, np.linalg.LinAlgError):
            return None
        return step if math.isfinite(step.error) else None

    def _force(self, which: Literal["planned", "tick"], end: int) -> _Step:
        """Solve a step that cannot be taken back."""
        try:
            step = self._solve(which, end, insist=True)
        except NotConvergedError as error:
            cause = "its loads have no consistent voltage; give the bus a capacitance"
            raise self._failure(error.bus, cause) from None
        except np.linalg.LinAlgError:
            cause = "the network's equations are singular; check for extreme values"
            raise self._failure(int(self._layout.stores.argmin()), cause) from None
        length = end - self._origin
        if step.error > (1 if length == 1 else 10):
            worst = self._element(int(step.roughness.max(axis=0).argmax()))
            said = (
                f"At t = {self._clock.seconds(self._origin):g} s the error estimate at {worst} is "
                f"{step.error:.2g} times tolerance = {self._settings.tolerance:g} V"
            )
            cause = (
                f": time_resolution = {self._clock.resolution:g} s is too coarse for such a fast "
                "transient. Use a finer one to see it."
            )
            self._watchdog.warn("error", length == 1, said + (cause if length == 1 else "."))
        elif self._disturbance and length == 1:
            # A long step could jump over a dip that returns to where it began. The slope shows it.
            move = np.abs(step.changes[:, -1] - step.changes[:, 0]) * self._weights
            self._control.at_most(_FIRST_MOVE / max(float(move.max()), 1e-30))
        return step

    def _commit(self, step: _Step, dense: bool) -> None:
        layout, length = self._layout, step.end - self._origin
        states = self._state[:, None] + step.changes
        risky = self._risky()
        inner = _INNER_NODES if dense or risky else ()
        times = [self._clock.seconds(self._origin + node * length) for node in inner]
        times.append(self._clock.seconds(step.end))
        if risky:
            self._watchdog.check_loads(self._circuit, times, states[: layout.size])
        if risky or not math.isfinite(step.error):
            self._refuse_runaway(states[: layout.size, -1])
        if self._effort > self._settings.max_steps:
            cause = (
                f"the transient has not settled after max_steps = {self._settings.max_steps} "
                "steps, as in a lasting oscillation; raise max_steps or tolerance to follow it"
            )
            raise self._failure(int(step.roughness[-1, : layout.size].argmax()), cause)
        first = 0 if dense else -1
        self.view = View(times[first:], states[:, first:], self._circuit)
        self._state, self._origin, self._disturbance = states[:, -1], step.end, None

    def _refuse_runaway(self, voltages: Floats) -> None:
        layout = self._layout
        scale = self._sources.highest_voltage
        sizes = np.nan_to_num(np.abs(voltages), nan=np.inf)
        sizes[~layout.stores & (sizes < 1e100)] = 0.0  # An inductor's kick is no divergence.
        if sizes.max() > _RUNAWAY * scale:
            cause = f"the voltage diverges past {_RUNAWAY * scale:.3g} V; check gains and loads"
            raise self._failure(int(sizes.argmax()), cause)

    def change(self, changes: Sequence[Change], *, is_event: bool) -> None:
        """Apply changes at the present step boundary."""
        old, new = self._circuit, self._circuit.after(changes)
        if is_event or old.closed is not new.closed:
            self._disturb("event")
            self._control.stop_at(self._origin + 1)  # Shows the jump, and measures the slope.
        elif new is not old:
            self._disturb("input")
        if new is old:
            return
        self._circuit, size = new, self._layout.size
        before = self._state[size:]
        after = allowed_currents(new, before)
        self._state = np.append(self._state[:size], after)
        if (opened := old.closed & ~new.closed).any():
            lost = lost_energy(new, opened.astype(float), before, after)
            self.lost = self.lost + lost
            self.notes.extend(
                {
                    "kind": "breaker",
                    "line": self._layout.lines[k].name,
                    "time": self._clock.seconds(self._origin),
                    "current": float(before[k]),
                    "energy": float(lost[k]),
                }
                for k in np.flatnonzero(opened).tolist()
            )

    def _disturb(self, kind: Literal["input", "event"]) -> None:
        self._disturbance = "event" if self._disturbance == "event" else kind
        self._control.unproven = True
        self._effort, self._undisturbed = 0, None

    def _check_equilibrium(self) -> None:
        """Find where a disturbance leads, judge its stability, and note the optimal cost."""
        circuit, sources, size = self._circuit, self._sources, self._layout.size
        is_event, time = self._disturbance == "event", self._clock.seconds(self._origin)
        if not is_event and not (
            self._risky() and self._watchdog.has_drifted(circuit, sources.terminals)
        ):
            return
        try:
            at = self._undisturbed or find_equilibrium(
                circuit, sources.names, sources.terminals, self._state[:size]
            )
        except NoEquilibriumError as error:
            self._watchdog.no_equilibrium(time, error)
            return
        self._watchdog.check_equilibrium(circuit, sources.terminals, at, time, is_event=is_event)
        if is_event and not len(circuit.sinks.loads) and not at.saturated.any():
            storage = np.append(self._layout.capacitance, self._layout.inductance)
            cost = float(storage @ (self._state - at.state) ** 2) / 2
            self.notes.append({"kind": "cost", "tick": self._origin, "cost": cost})
            self._target = at

    def plan(self) -> tuple[int, list[Drive]]:
        """Return the time of the next exchange, and the message for each port."""
        if self._ahead:
            return self._end, self._drives
        self._end, shortened = self._control.plan(self._origin)
        self._effort += shortened
        following = self._origin + 1 if self._wary() or self._sources.steered else self._end
        for drive in self._drives:
            drive["next"], drive["end"] = following, self._end
        return following, self._drives

    def _risky(self) -> bool:
        """Whether a transient could start or grow by itself."""
        sources = self._sources
        return bool(len(self._circuit.sinks.loads)) or sources.limited or not sources.passive

    def _wary(self) -> bool:
        return self._control.unproven or self._risky()

    def _element(self, k: int) -> str:
        layout = self._layout
        return layout.buses[k] if k < layout.size else layout.lines[k - layout.size].name

    def _failure(self, bus: int, cause: str) -> RunError:
        time = self._clock.seconds(self._origin)
        return RunError(f"{self._layout.buses[bus]}, at t = {time:g} s: {cause}.")
