"""One source as it is stepped: its equations, with the design and the keys that they came from."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.equations import current_ratio, designed_equations
from mosaik_passive_dc.control.frequency.sampling import integrators
from mosaik_passive_dc.devices.dgu import DGUEquations
from mosaik_passive_dc.devices.matrix_node import NodeEquations
from mosaik_passive_dc.devices.user.own_source import OwnSource
from mosaik_passive_dc.model.elements import Converter


@dataclass
class DesignedSource:
    """A DGU, a linear node or a user's own source."""

    name: str
    #: V: at time 0.
    setpoint: float
    device: DGUEquations | NodeEquations | OwnSource
    #: None for a user's own law or source.
    design: Design | None = None
    #: None unless it is a DGU.
    keys: Converter | None = None
    #: Under an external controller: the equations that say where it rests.
    stand_in: DGUEquations | None = None

    @property
    def external(self) -> bool:
        """Whether another simulator gives its command."""
        return self.stand_in is not None

    def apply_initial_values(self, state: Floats) -> None:
        """Put `initial_current` and `initial_integrator` into its state."""
        keys = self.keys
        if keys and keys.initial_current is not None:
            state[0] = keys.initial_current
        if keys and keys.initial_integrator is not None and self.design and not self.external:
            state[2] = keys.initial_integrator

    def retune(self, control_cost: float, state: Floats) -> None:
        """Take the gains for this cost. The integrators in `state` move so that u does not jump."""
        assert self.design is not None
        old, self.design = self.design, self.design.retune(control_cost)
        node, gains = self.design.node, self.design.gains
        designed_for = state[: len(node.A)].copy()
        if self.keys:
            self.device = designed_equations(self.keys, self.design)
            designed_for[0] *= current_ratio(self.keys)
        else:
            assert isinstance(self.device, NodeEquations)
            self.device = dataclasses.replace(self.device, K=gains)
        free = integrators(node.A, node.C)
        state[free] += np.linalg.pinv(gains[:, free]) @ (old.gains - gains) @ designed_for
