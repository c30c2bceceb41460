"""A source's Popov curve (Re Y, Im Y/ω) along the whole imaginary axis, with the exact delay.

No peak can hide between the frequencies: each step is a small part of the distance to the nearest
pole of Y, however lightly that is damped. What the curve may still sag between two of them is
taken off. At high frequencies the delay's phase is taken at its worst.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.frequency.admittance import Admittance
from mosaik_passive_dc.control.frequency.impedance import DELAY_IN_PERIODS, Impedance, grows
from mosaik_passive_dc.control.frequency.response import LoopResponse

#: Steps as parts of the distance to a pole: near the poles, and far from all of them.
_FINE, _COARSE = 0.03, 0.2
#: The fine steps reach these factors below the slowest pole and above the fastest.
_BELOW, _ABOVE = 10, 15
#: The coarse steps, in ln ω, go five decades further on each side.
_OUTSIDE = np.arange(1, 58) * _COARSE
#: The steps around a resonance span this part of its frequency on either side.
_RESONANCE_SPAN = 0.9
#: rad: the delay's phase is followed up to here, in these steps.
FOLLOWED_PHASE, _PHASE_STEP = 14.0, 0.07
#: As |Δ| ≤ 2, a loop gain under this keeps the return difference above ½ at any phase.
_SMALL_GAIN = 0.25
#: A step that is too coarse is cut into so many parts, up to so many times over.
_PARTS, _REFINEMENTS = 6, 12
#: rad: below this phase of the delay, the sampled loop does not differ from the delayed one.
_SAMPLING_MATTERS = 0.1
#: As parts of the source's fastest rate, these are rounding: of a pole, and of Y/capacitance.
_POLE_NOISE, _CONDUCTANCE_NOISE = 1e-14, 1e-12
#: A parabola sags by bend·step²/4. Half as much again allows for the higher terms.
_SAG = 1.5 / 4


class PopovCurve(NamedTuple):
    """Points below the curve (Re Y, Im Y/ω), in S and F, with their ω in rad/s."""

    conductance: Floats
    capacitance: Floats
    omega: Floats
    #: S: Y(0).
    steady: float


def popov_curve(impedance: Impedance) -> PopovCurve | None:
    """A source's curve, or None if it has no window at any capacitance.

    It must be stable at a fixed voltage, and a capacitor at high frequencies with a bounded rest.
    """
    source, hidden = impedance.split()
    if grows(hidden).any() or source.elastance <= 0:
        return None
    if source.delayed and source.feed and source.C @ source.Bu:
        return None  # The delay would turn the phase of the capacitor's current itself.
    admittance = Admittance(source)
    if (admittance.poles.real >= -_POLE_NOISE * admittance.fastest_rate).any():
        return None
    if source.lost_by_sampling is not None:
        return None

    omega = _frequencies(admittance.poles, source.delay if source.delayed else 0.0)
    response = admittance.rest(np.append(0.0, omega), source.K, source.feed)
    steady = float(response.output_by_input[0].real)
    response = response.part(slice(1, None))
    if source.delayed:
        points = _delayed_points(source, admittance, omega, response)
    else:
        points = _lowered(omega, response.output_by_input)
    if points is None:
        return None
    conductance, capacitance, omega = points
    noise = _CONDUCTANCE_NOISE * admittance.capacitance * admittance.fastest_rate
    return PopovCurve(
        np.where(np.abs(conductance) < noise, 0.0, conductance),
        capacitance + admittance.capacitance,
        omega,
        0.0 if abs(steady) < noise else steady,
    )


def _frequencies(poles: Complexes, delay: float) -> Floats:
    """rad/s: a logarithmic grid, with more points at each resonance and for the delay's phase."""
    rates = np.abs(poles).tolist()
    if delay:
        rates.append(1 / delay)
    slowest, fastest = min(rates, default=1.0), max(rates, default=1.0)
    middle = np.arange(math.log(slowest / _BELOW), math.log(fastest * _ABOVE), _FINE)
    parts = [np.exp(np.concatenate([middle[0] - _OUTSIDE[::-1], middle, middle[-1] + _OUTSIDE]))]
    for pole in poles[poles.imag > -poles.real].tolist():
        # Equal steps of the sinh's argument are a fixed part of the distance to the pole.
        reach = math.asinh(_RESONANCE_SPAN * pole.imag / -pole.real)
        parts.append(pole.imag - pole.real * np.sinh(np.arange(-reach, reach, _FINE)))
    if delay:
        # These begin where the logarithmic steps grow longer than they are.
        parts.append(np.arange(_PHASE_STEP / _FINE, FOLLOWED_PHASE + 1, _PHASE_STEP) / delay)
    omega: Floats = np.sort(np.concatenate(parts))
    repeated = np.flatnonzero(omega[1:] <= omega[:-1] * (1 + 1e-13))  # Equal but for rounding.
    return np.delete(omega, repeated)


def _delayed_points(
    source: Impedance, admittance: Admittance, omega: Floats, response: LoopResponse
) -> Floats | None:
    """The points as `_lowered` gives them, or None if the delay makes Y unstable."""
    for _ in range(_REFINEMENTS):
        phase = omega * source.delay
        matters = (phase < FOLLOWED_PHASE) | (np.abs(response.u_by_e) > _SMALL_GAIN)
        last = int(np.flatnonzero(matters)[-1]) + 1
        if last >= len(omega) or phase[last] > FOLLOWED_PHASE + 1:
            return None
        low, high = slice(last + 1), slice(last, None)
        factors = _delay_factors(phase[low])
        differences = response.part(low).return_difference(factors)
        ratios = differences[:, 1:] / differences[:, :-1]
        coarse = np.flatnonzero(np.abs(ratios - 1).max(axis=0) > 2 * _FINE)
        if not len(coarse):
            break
        # The delay has moved a pole of Y towards the axis here.
        between = omega[coarse, None] + np.diff(omega)[coarse, None] * np.arange(1, _PARTS) / _PARTS
        omega = np.sort(np.append(omega, between))
        response = admittance.rest(omega, source.K, source.feed)
    else:
        return None
    if np.abs(np.angle(ratios).sum(axis=1)).max() > np.pi:  # This is Nyquist's criterion.
        return None

    followed = response.part(low)
    delayed, sampled = followed.closed(factors)
    # The port gets the command weakened by the hold, not raised as the loop's own gain is.
    band = (phase[low] > _SAMPLING_MATTERS) & (phase[low] < np.pi * DELAY_IN_PERIODS)
    weakened = (1 - _hold_gain(phase[low]) ** 2) * (1 + factors[1]) / differences[1]
    sampled = sampled[band] - (weakened * followed.path)[band] / (1 + followed.u_by_e[band])
    return np.hstack(
        [
            _lowered(omega[low], delayed),
            _lowered(omega[low][band], sampled),
            _lowered(omega[high], _at_worst_phase(response.part(high))),
        ]
    )


def _delay_factors(phase: Floats) -> Complexes:
    """The Δ of `LoopResponse` in two rows: for the delay, and for sampling. Both have to hold.

    Sampling has the phase of its delay. But the hold weakens the command, and around an inductor
    the aliases raise the loop's gain by as much.
    """
    return np.array([np.expm1(-1j * phase), np.exp(-1j * phase) / _hold_gain(phase) - 1])


def _hold_gain(phase: Floats) -> Floats:
    """That of a zero-order hold, up to half the sample rate."""
    gain: Floats = np.sinc(np.minimum(phase / (2 * np.pi * DELAY_IN_PERIODS), 0.5))
    return gain


def _at_worst_phase(response: LoopResponse) -> Complexes:
    """Over all phases of the delay Y lies on a circle. These are its least Re Y and Im Y."""
    path, divisor = response.path, 1 + 2 * response.u_by_e.real
    centre, radius = response.output_by_input - path / divisor, np.abs(path) / divisor
    corner: Complexes = centre - (1 + 1j) * radius
    return corner


def _lowered(omega: Floats, Y: Complexes) -> Floats:
    """Rows of Re Y, Im Y/ω and ω. Each point is lowered by what the curve may sag beside it."""
    points = np.array([Y.real, Y.imag / omega])
    steps = np.log(omega[1:] / omega[:-1])
    slopes = (points[:, 1:] - points[:, :-1]) / steps
    bends = np.zeros_like(points)
    bends[:, 1:-1] = np.maximum(slopes[:, 1:] - slopes[:, :-1], 0) / (steps[1:] + steps[:-1])
    sags = np.maximum(bends[:, 1:], bends[:, :-1]) * (_SAG * steps**2)
    points[:, 1:-1] -= np.maximum(sags[:, 1:], sags[:, :-1])
    points[:, [0, -1]] -= sags[:, [0, -1]]
    return np.vstack([points, omega])
