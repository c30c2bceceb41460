"""A source's admittance Y = 1/Z, split into its capacitor and a bounded rest.

At high frequencies the capacitor's current is so large that the rounding of 1/Z would hide Re Y,
which decides passivity. So the source is rewritten with its voltage as the input.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from mosaik_passive_dc.arrays import Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.response import FrequencyResponse, LoopResponse


class Admittance:
    """Y(s) = capacitance·s + the rest, of a source whose elastance is above 0.

    The inputs are the voltage v and the e of `LoopResponse`. The output is the current −i_out.
    """

    def __init__(self, source: Impedance) -> None:
        A, _, _, self._scale, _ = lapack.dgebal(source.closed, scale=1)
        B, Bu, C = source.closed_B / self._scale, source.Bu / self._scale, source.C * self._scale
        #: F.
        self.capacitance = c = 1 / float(C @ B)

        # The state is x = c B v + inside w, where the current does not drive the inner states w,
        # and v does not depend on them. They are all states but the one nearest to the voltage.
        voltage_state = int(np.abs(B * C).argmax())
        identity, others = np.eye(len(A)), np.arange(len(A)) != voltage_state
        self._by_voltage = c * B
        self._inside = (identity - identity[:, voltage_state, None] * C / C[voltage_state])[
            :, others
        ]
        to_inner = (identity - c * B[:, None] * C)[others]
        inputs = np.array([A @ self._by_voltage, Bu]).T
        self._response = FrequencyResponse(to_inner @ A @ self._inside, to_inner @ inputs)

        # From v' = C x', the current into the port is c v' − c C (A x + Bu e).
        self._current_by_state = -c * C @ A
        self._current_by_e = -c * C @ Bu

        #: rad/s: the poles of Y without the delay, and the size of the source's fastest rate.
        self.poles = self._response.poles
        capacitor_rate = abs(self._current_by_state @ B)
        self.fastest_rate = float(np.abs(self.poles).max(initial=capacitor_rate))

    def rest(self, omega: Floats, gains: Floats, feed: float) -> LoopResponse:
        """All but the capacitor, with u = gains·x + feed·i_out. Gains may be stacked.

        That need not be the source's own law: the loop of any other can be closed through e.
        """
        outputs = np.vstack([self._current_by_state, gains * self._scale])
        values = self._response.at(omega, outputs @ self._inside)
        values[:, 0] += (outputs @ self._by_voltage)[:, None]
        current_by_v, current_by_e = values[0, 0], values[0, 1] + self._current_by_e
        shape = (*gains.shape[:-1], len(omega))
        u_by_v, u_by_e = values[1:, 0].reshape(shape), values[1:, 1].reshape(shape)
        if feed:
            u_by_v = u_by_v - feed * (1j * omega * self.capacitance + current_by_v)
            u_by_e = u_by_e - feed * current_by_e
        return LoopResponse(current_by_v, current_by_e, u_by_v, u_by_e)
