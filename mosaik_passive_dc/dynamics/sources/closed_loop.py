"""One DGU under its control law, as a linear system with and without its limit acting."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.node import LinearNode


@dataclass(frozen=True, eq=False)
class Regime:
    """x' = J x + forcing · (setpoint, limit) − B i_out, while no limit starts or ends."""

    node: LinearNode
    gains: Floats
    J: Floats
    forcing: Floats

    @functools.cached_property
    def settled(self) -> Floats:
        """From (setpoint, limit, constant output current) to the state at equilibrium."""
        return np.linalg.solve(self.J, np.column_stack([-self.forcing, self.node.B]))

    @functools.cached_property
    def characteristic(self) -> tuple[float, float, float]:
        """The DC voltage for one volt of setpoint and one of limit, and the DC resistance."""
        by_setpoint, by_limit, by_current = (self.node.C[0] @ self.settled).tolist()
        # An exact zero lets the network see that two such sources cannot share a bus.
        return by_setpoint, by_limit, -by_current if abs(by_current) > 1e-12 else 0.0

    @functools.cached_property
    def impedance(self) -> list[list[float]]:
        """C (sI − J)⁻¹ B as numerator and denominator."""
        denominator = np.poly(self.J).real
        row, numerator = self.node.C[0], []
        for coefficient in denominator[1:]:
            numerator.append(float(row @ self.node.B[:, 0]))
            row = row @ self.J + coefficient * self.node.C[0]
        return [numerator, denominator.tolist()]


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A design, and how the setpoint enters its node: x' gets `reference` · setpoint."""

    design: Design
    reference: tuple[float, ...]

    @functools.cached_property
    def free(self) -> Regime:
        """The regime in which u = K x."""
        node, K = self.design.node, self.design.gains
        forcing = np.column_stack([self.reference, np.zeros(len(node.A))])
        return Regime(node, K[0], node.A + node.Bu @ K, forcing)

    @functools.cached_property
    def limited(self) -> Regime:
        """The regime in which u is at a limit.

        Anti-windup is by back-calculation: the integrator pulls K x towards the limit at the
        filter's resonant frequency. The equations stay continuous, so there is no sliding mode.
        """
        node, K = self.design.node, self.design.gains
        pull = np.sqrt(abs(node.A[0, 1] * node.A[1, 0])) * self._steering
        forcing = np.column_stack([self.reference, node.Bu + pull])
        return Regime(node, K[0], node.A - pull @ K, forcing)

    @functools.cached_property
    def _steering(self) -> Floats:
        """The change of the integrators alone that raises K x by one."""
        node = self.design.node
        integrators = np.diag(~(node.A.any(axis=0) | node.C.any(axis=0))).astype(float)
        return integrators @ np.linalg.pinv(self.design.gains @ integrators)

    def take_over(self, previous: ClosedLoop, state: Floats) -> Floats:
        """The state after a bumpless change of gains: the integrator moves so that u does not."""
        return state + self._steering @ (previous.design.gains - self.design.gains) @ state


#: Identical DGUs share one loop, and with it their step matrices.
shared_loop = functools.lru_cache(maxsize=4096)(ClosedLoop)
