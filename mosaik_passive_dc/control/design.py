"""A controller together with the proof of what it achieves."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.certificate import Certificate, certify
from mosaik_passive_dc.control.node import LinearNode, as_matrix
from mosaik_passive_dc.control.solver.storage import find_optimal_storage, find_passive_storage
from mosaik_passive_dc.errors import DesignError, InputError


@dataclass(frozen=True, eq=False)
class Design:
    """The law u = gains @ x for `node`, with its storage function ½ xᵀ storage x."""

    node: LinearNode
    #: K, with one row for each input.
    gains: Floats
    #: P, or None if no storage function was found.
    storage: Floats | None
    #: R, or None for gains that are not known to be optimal for any.
    control_cost: float | None
    #: The R that synthesis certifies as the largest; None where unbounded or unknown.
    max_control_cost: float | None
    certificate: Certificate
    _untuned: Design | None = field(default=None, repr=False)
    #: u also gets these gains on (setpoint, i_out).
    feedforward: tuple[float, float] = (0.0, 0.0)
    #: Hz, or None for a continuous controller.
    sample_rate: float | None = None

    @property
    def certified(self) -> bool:
        """Whether the node is passive and, if it has a control cost, optimal for that cost."""
        return self.certificate.passive if self.control_cost is None else self.certificate.optimal

    @functools.cached_property
    def poles(self) -> Complexes:
        """rad/s: the poles of the controlled node alone, slowest first."""
        poles = np.linalg.eigvals(self.node.A + self.node.Bu @ self.gains).astype(complex)
        return poles[np.lexsort((poles.imag, np.abs(poles)))]

    def retune(self, control_cost: float) -> Design:
        """Scale the gains to another control cost, by the paper's tuning lemma.

        Above the largest cost the result is not certified, though it may still be passive.
        """
        base = self._untuned or self
        if not 0 < control_cost < math.inf:
            raise InputError(f"control_cost = {control_cost:g} must be finite and above 0.")
        if base.control_cost is None or base.storage is None:
            raise InputError(
                f"control_cost = {control_cost:g} cannot retune gains that have no control cost; "
                "scale the gains themselves."
            )
        if control_cost == base.control_cost:
            return base
        gains = base.gains * (base.control_cost / control_cost)
        storage: Floats | None = base.storage
        certificate = certify(base.node, gains, base.storage, control_cost)
        if not certificate.passive:
            storage, certificate = _passivity(base.node, gains)
        return Design(
            base.node, gains, storage, control_cost, base.max_control_cost, certificate, base
        )

    def doubt(self) -> str | None:
        """Why the design is not certified, or None if it is."""
        if self.certified:
            return None
        if self.control_cost is None:
            cause = f"gains = {self.gains.ravel().tolist()} are not certified"
        else:
            cause = f"control_cost = {self.control_cost:g} is not certified"
            if self.max_control_cost and self.control_cost > self.max_control_cost:
                cause += f", as the largest is {self.max_control_cost:g}"
        if self.certificate.passive:
            return f"{cause}: the DGU is still passive, but not optimal for this cost"
        return f"{cause}: no storage function shows passivity, so stability depends on the grid"

    def to_dict(self) -> dict[str, Any]:
        """The design in plain JSON values, as summary.json holds it."""
        return {
            "gains": (self.gains[0] if len(self.gains) == 1 else self.gains).tolist(),
            "control_cost": self.control_cost,
            "max_control_cost": self.max_control_cost,
            "storage": None if self.storage is None else self.storage.tolist(),
            "certified": self.certified,
            **vars(self.certificate),
            "poles": [[pole.real, pole.imag] for pole in self.poles.tolist()],
        }


def from_storage(node: LinearNode, storage: Floats, cost: float, bounded: bool = True) -> Design:
    """The paper's law K = −Buᵀ P / (2R) for a synthesised P, which must pass the check."""
    gains = -node.Bu.T @ storage / (2 * cost)
    certificate = certify(node, gains, storage, cost)
    if not certificate.optimal:
        raise DesignError(
            f"the design at control_cost = {cost:g} fails its check in floating point, because "
            "the parameters differ by too many orders of magnitude; check their units."
        )
    return Design(node, gains, storage, cost, cost if bounded else None, certificate)


def analyse_gains(node: LinearNode, gains: ArrayLike) -> Design:
    """Search for a storage function that makes given gains passive and, if possible, optimal."""
    K = as_matrix("gains", gains, node.Bu.shape[1], len(node.A))
    if (found := find_optimal_storage(node, K)) is not None:
        certificate = certify(node, K, *found)
        if certificate.optimal:
            return Design(node, K, found[0], found[1], None, certificate)
    storage, certificate = _passivity(node, K)
    return Design(node, K, storage, None, None, certificate)


def _passivity(node: LinearNode, gains: Floats) -> tuple[Floats | None, Certificate]:
    storage = find_passive_storage(node, gains)
    if storage is not None and (certificate := certify(node, gains, storage)).passive:
        return storage, certificate
    return None, Certificate()
