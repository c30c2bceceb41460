"""The DC characteristics of nonlinear sources, which are found point by point."""

from __future__ import annotations

import dataclasses

import numpy as np

from mosaik_passive_dc.arrays import Bools, Floats
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.devices.limits import BLOCKED, FREE, HIGH, LOW, CurrentLimits
from mosaik_passive_dc.dynamics.exchange.messages import CONNECTED, WAVE_RESISTANCE
from mosaik_passive_dc.dynamics.sources.near_rest import NearRest
from mosaik_passive_dc.dynamics.sources.newton.rest import Rest, find_rest
from mosaik_passive_dc.dynamics.sources.newton.slopes import NonlinearModel

#: A search starts from the last point if the wave has moved by less than this part of the setpoint.
_NEAR = 0.1
#: A slope this close to 0 or 1 is exactly that, but for the error of finite differences.
_SLOPE_ERROR = 1e-7
#: Sources share a small-signal model if their slopes agree to so many bits, or four digits.
_SHARED_BITS, _ZERO_SLOPE = 14, 1e-9
#: So many such models are kept, and so many more for each source.
_KEPT, _KEPT_EACH = 1000, 10


class Curves:
    """See `Characteristics`."""

    straight = False

    def __init__(self, model: NonlinearModel, setpoints: Floats) -> None:
        self._impedances: dict[bytes, Impedance] = {}
        self._begin(model, setpoints)

    def update(self, settings: Floats) -> None:
        limits = CurrentLimits(
            settings[HIGH], settings[LOW], settings[CONNECTED], settings[BLOCKED]
        )
        model = dataclasses.replace(self._model, device=self._model.device.with_limits(limits))
        self._begin(model, settings[FREE])

    def _begin(self, model: NonlinearModel, setpoints: Floats) -> None:
        self._model, self._setpoints, self._guess = model, setpoints, model.device.guess(setpoints)
        self.delivering: Bools = np.broadcast_to(model.device.delivering, len(setpoints))
        self._last: tuple[Floats, Rest] | None = None

    def _rest(self, waves: Floats) -> Rest:
        known = self._guess  # From afar this is the better start: it is on the high-voltage branch.
        if self._last:
            old_waves, old = self._last
            if (waves == old_waves).all():
                return old
            near = np.abs(waves - old_waves) < _NEAR * np.abs(self._setpoints)
            known = np.where(near, old.x, known)
        self._last = waves.copy(), find_rest(self._model, waves, self._setpoints, known)
        return self._last[1]

    def tangents(self, waves: Floats) -> tuple[Floats, Floats]:
        x, _, gain = self._rest(waves)
        gain = np.where(np.abs(gain - gain.round()) < _SLOPE_ERROR, gain.round(), gain)
        return gain, self._model.device.voltage(x[:, None])[0] - gain * waves

    def impedances(self, waves: Floats) -> tuple[list[Impedance | None], Bools]:
        (x, slopes, _), device = self._rest(waves), self._model.device
        if len(self._impedances) > _KEPT + _KEPT_EACH * len(waves):
            self._impedances.clear()
        entries = np.concatenate([slopes.J.reshape(len(waves), -1), slopes.b, slopes.C], axis=1)
        mantissas, exponents = np.frexp(np.where(np.abs(entries) > _ZERO_SLOPE, entries, 0.0))
        rounded = np.ldexp(np.round(mantissas * 2**_SHARED_BITS), exponents)
        found: list[Impedance | None] = []
        for k, row in enumerate(rounded):
            impedance = self._impedances.get(key := row.tobytes())
            if impedance is None and (impedance := self._model.impedance(slopes, k)):
                self._impedances[key] = impedance
            found.append(impedance)
        currents = (device.voltage(x[:, None]) - waves) / WAVE_RESISTANCE
        return found, device.outputs(x[:, None], currents, self._setpoints).side[0] != FREE

    def near_rest(self, waves: Floats) -> NearRest:
        (x, (J, b, C), _), device = self._rest(waves), self._model.device
        voltages, setpoints = device.voltage(x[:, None]), self._setpoints
        point = np.vstack([(voltages - waves) / WAVE_RESISTANCE, x]).T
        slopes = np.zeros((*point.shape, point.shape[1]))
        slopes[:, 0, 1:], slopes[:, 1:, 0], slopes[:, 1:, 1:] = C, b, J

        def moved(offsets: Floats) -> tuple[Floats, Floats]:
            points = (point[..., None] + offsets).transpose(1, 2, 0)
            return points[1:], points[0]

        def changes(offsets: Floats) -> Floats:
            states, currents = moved(offsets)
            rates = device.derivative(states, currents, setpoints)
            return np.concatenate([[device.voltage(states) - voltages], rates]).transpose(2, 0, 1)

        def margins(offsets: Floats) -> Floats:
            return device.margins(*moved(offsets), setpoints).transpose(2, 0, 1)

        return NearRest(point, slopes, changes, margins)

    def most_currents(self, voltages: Floats) -> Floats:
        return self._model.device.most_currents(voltages)
