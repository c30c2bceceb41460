"""A source's admittance Y = 1/Z along the whole imaginary axis, with the exact delay.

No peak can hide between the frequencies: each step is a small part of the distance to the nearest
pole of Y, however lightly that is damped. What the curve may still sag between two of them is
taken off. At high frequencies the delay's phase is taken at its worst.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.frequency.impedance import DELAY_IN_PERIODS, Impedance, grows

#: Steps as parts of the distance to a pole: near the poles, and over ten times away from them.
_FINE, _COARSE = 0.03, 0.2
_OUTSIDE = np.arange(1, 58) * _COARSE
#: rad: the delay's phase is followed up to here, in these steps.
_FOLLOWED, _TURN = 14.0, 0.07


class Curve(NamedTuple):
    """Points below the curve (Re Y, Im Y/ω), in S and F, with their ω in rad/s."""

    conductance: Floats
    capacitance: Floats
    omega: Floats
    #: S: Y(0).
    steady: float


def popov_curve(impedance: Impedance) -> Curve | None:
    """A source's curve, or None if it has no window at any capacitance.

    It must be stable at a fixed voltage, and a capacitor at high frequencies with a bounded rest.
    """
    source, hidden = impedance.split()
    if grows(hidden).any() or source.C @ (source.B - source.Bu * source.feed) <= 0:
        return None
    delayed = source.delayed
    if delayed and source.feed * (source.C @ source.Bu):  # The delay turns the capacitor itself.
        return None
    admittance = _Admittance(source)
    if (admittance.poles.real >= -1e-14 * admittance.pace).any():
        return None
    if source.lost_by_sampling is not None:
        return None
    omega = _frequencies(admittance.poles, source.delay * delayed)
    if not delayed:
        rest = admittance.parts(np.append(0.0, omega))[0]
        steady, points = rest[0].real, _lowered(omega, rest[1:].real, rest[1:].imag)
    elif (found := _with_delay(admittance, omega, source.delay)) is not None:
        steady, points = found
    else:
        return None
    noise = 1e-12 * admittance.capacitance * admittance.pace
    points[0, np.abs(points[0]) < noise] = 0.0
    points[1] += admittance.capacitance
    return Curve(points[0], points[1], points[2], float(steady * (abs(steady) >= noise)))


class _Admittance:
    """The source with its voltage v as an input, and with e = u(t − delay) − u(t) as another."""

    def __init__(self, source: Impedance) -> None:
        A, _, _, scale, _ = lapack.dgebal(source.closed, scale=1)
        B, C = (source.B - source.Bu * source.feed) / scale, source.C * scale
        Bu, K = source.Bu / scale, source.K * scale
        self._feed = source.feed
        self.capacitance = c = 1 / float(C @ B)
        # x = c B v + inside w, in which the current does not drive w and v does not show it.
        pivot, one = int(np.abs(B * C).argmax()), np.eye(len(A))
        others = np.arange(len(A)) != pivot
        inside = (one - one[:, pivot, None] * C / C[pivot])[:, others]
        project = (one - c * B[:, None] * C)[others]
        outputs = np.array([-c * C @ A, K])
        self._direct = np.array([outputs @ B * c, [-c * C @ Bu, 0.0]]).T
        self._triangle = self._in = self._out = np.zeros((0, 0), dtype=complex)
        if others.any():
            inner, _, _, scale, _ = lapack.dgebal(project @ A @ inside, scale=1)
            self._triangle, _, _, axes, _, _ = lapack.zgees(lambda _: None, inner.astype(complex))
            self._in = axes.conj().T @ (project @ np.array([c * A @ B, Bu]).T / scale[:, None])
            self._out = outputs @ inside * scale @ axes
        #: rad/s: the poles of Y without the delay, and the size of the source's rates.
        self.poles: Complexes = self._triangle.diagonal()
        self.pace = float(np.abs(self.poles).max(initial=abs(self._direct[0, 0]) / c))

    def parts(self, omega: Floats) -> tuple[Complexes, Complexes, Complexes]:
        """(rest, path, loop) in Y = c s + rest + path Δ/(1 − loop Δ), Δ = exp(−s delay) − 1."""
        s = 1j * omega
        states = np.zeros((len(self.poles), 2, len(s)), dtype=complex)
        flat = states.reshape(len(states), 2 * len(s))
        for k in reversed(range(len(states))):
            driven = (self._triangle[k, k + 1 :] @ flat[k + 1 :]).reshape(2, -1)
            states[k] = (driven + self._in[k, :, None]) * (1 / (s - self.poles[k]))
        through = (self._out.reshape(2, -1) @ flat).reshape(2, 2, -1) + self._direct[..., None]
        (rest, current_by_e), (law_by_v, law_by_e) = through
        law_by_v = law_by_v - self._feed * (self.capacitance * s + rest)
        return rest, current_by_e * law_by_v, law_by_e - self._feed * current_by_e


def _frequencies(poles: Complexes, delay: float) -> Floats:
    rates = np.abs(poles).tolist() + ([1 / delay] if delay else []) or [1.0]
    middle = np.arange(math.log(min(rates) / 10), math.log(max(rates) * 15), _FINE)
    parts = [np.exp(np.concatenate([middle[0] - _OUTSIDE[::-1], middle, middle[-1] + _OUTSIDE]))]
    for pole in poles[poles.imag > -poles.real].tolist():
        reach = math.asinh(0.9 * pole.imag / -pole.real)
        parts.append(pole.imag - pole.real * np.sinh(np.arange(-reach, reach, _FINE)))
    if delay:
        parts.append(np.arange(_TURN / _FINE, _FOLLOWED + 1, _TURN) / delay)
    omega: Floats = np.sort(np.concatenate(parts))
    return np.delete(omega, np.flatnonzero(omega[1:] <= omega[:-1] * (1 + 1e-13)))


def _with_delay(
    admittance: _Admittance, omega: Floats, delay: float
) -> tuple[float, Floats] | None:
    """Y(0) and the points, or None if the delay makes Y unstable."""
    for _ in range(12):
        rest, path, loop = admittance.parts(omega)
        # Beyond `last` no phase of the delay brings 1 − loop Δ near 0.
        last = int(np.flatnonzero((omega * delay < _FOLLOWED) | (np.abs(loop) > 0.25))[-1]) + 1
        if last >= len(omega) or omega[last] * delay > _FOLLOWED + 1:
            return None
        # Sampling has the phase of its delay. But a hold weakens the command by `hold`, and around
        # an inductor the aliases raise the loop's gain by as much. Both models have to hold.
        near = omega[: last + 1] * delay
        hold = np.sinc(np.minimum(near / (2 * np.pi * DELAY_IN_PERIODS), 0.5))
        change = np.array([np.expm1(-1j * near), np.exp(-1j * near) / hold - 1])
        gap = 1 - loop[: last + 1] * change
        steps = gap[:, 1:] / gap[:, :-1]
        coarse = np.flatnonzero(np.abs(steps - 1).max(axis=0) > 2 * _FINE)
        if not len(coarse):
            break
        # The delay has moved a pole of Y towards the axis here.
        between = omega[coarse, None] + np.diff(omega)[coarse, None] * np.arange(1, 6) / 6
        omega = np.sort(np.append(omega, between))
    if len(coarse) or np.abs(np.angle(steps).sum(axis=1)).max() > np.pi:  # Nyquist's criterion.
        return None
    exact, sampled = rest[: last + 1] + path[: last + 1] * change / gap
    band = np.flatnonzero((near > 0.1) & (near < np.pi * DELAY_IN_PERIODS))
    weakened = (1 - hold**2) * (1 + change[1]) / gap[1]
    sampled = sampled[band] - weakened[band] * path[band] / (1 + loop[band])
    # Over all phases, Y lies on a circle.
    path, loop = path[last:], loop[last:]
    centre = rest[last:] - path / (1 + 2 * loop.real)
    radius = np.abs(path) / (1 + 2 * loop.real)
    points = [
        _lowered(omega[: last + 1], exact.real, exact.imag),
        _lowered(omega[band], sampled.real, sampled.imag),
        _lowered(omega[last:], centre.real - radius, centre.imag - radius),
    ]
    return float(admittance.parts(np.zeros(1))[0][0].real), np.hstack(points)


def _lowered(omega: Floats, real: Floats, imaginary: Floats) -> Floats:
    """Lower each point by what the curve may sag below its chords, from its curvature."""
    points = np.array([real, imaginary / omega])
    steps = np.log(omega[1:] / omega[:-1])
    slopes = (points[:, 1:] - points[:, :-1]) / steps
    bends = np.zeros_like(points)
    bends[:, 1:-1] = np.maximum(slopes[:, 1:] - slopes[:, :-1], 0) / (steps[1:] + steps[:-1])
    # A parabola sags by bend·step²/4. Half as much again allows for the higher terms.
    sags = np.maximum(bends[:, 1:], bends[:, :-1]) * (0.375 * steps**2)
    points[:, 1:-1] -= np.maximum(sags[:, 1:], sags[:, :-1])
    points[:, [0, -1]] -= sags[:, [0, -1]]
    return np.vstack([points, omega])
