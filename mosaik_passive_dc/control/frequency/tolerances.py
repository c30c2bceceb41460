"""How far a converter's filter may be from its design, with the gains fixed, and stay passive."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.rounding import rounded

#: By key: the lowest and highest relative error. −1 is down to zero, and None is no bound.
Tolerances = dict[str, list[float | None]]
_SPAN = np.geomspace(1e-3, 1e4, 700)


def frequencies(buck: Buck, delay: float) -> Floats:
    """rad/s: where a buck's passivity is decided."""
    omega = _SPAN / buck.time_unit
    return np.append(omega, np.arange(0.05, 14, 0.05) / delay) if delay else omega


def fraction(
    buck: Buck, gains: Floats, feed: float, delay: float, omega: Floats
) -> tuple[Complexes, Complexes]:
    """The numerator and denominator of Y(jω). Gains may be stacked."""
    s = 1j * omega
    late = np.exp(-s * delay)
    by_current, by_voltage, by_integral = (gains[..., k, None] * late for k in range(3))
    series, integral = buck.l * s + buck.r - by_current, by_integral / s
    numerator = series * (buck.c * s + buck.g) + 1 - by_voltage - integral
    return numerator, series - feed * late - buck.z * integral


def tolerances(buck: Buck, gains: Floats, feed: float, delay: float) -> Tolerances:
    """For a passive buck, with one value off at a time.

    Both parts of Y are affine in each value, so at each frequency Re Y has the sign of a quadratic.
    """
    omega = frequencies(buck, delay)
    top, bottom = fraction(buck, gains, feed, delay, omega)
    s = 1j * omega
    shunt, series = buck.c * s + buck.g, buck.l * s + buck.r - gains[0] * np.exp(-s * delay)
    d_bottom = np.array([buck.r + 0 * s, buck.l * s, 0 * s])
    d_top = d_bottom * shunt
    d_top[2] = series * buck.c * s
    level = np.maximum((top * bottom.conj()).real, 1e-300)
    slope = (d_top * bottom.conj() + top * d_bottom.conj()).real / 2
    bend = buck.g * np.abs(d_bottom) ** 2
    # The roots' inverses are 0 where there is no bound.
    square = slope**2 - bend * level
    with np.errstate(over="ignore"):
        inverses = (square >= 0) * (-slope - np.sign(slope) * np.sqrt(np.abs(square))) / level
    return {
        key: [
            rounded(0.999 / low, up=False) if low < -1 else -1.0,
            rounded(0.999 / high, up=False) if high > 1e-4 else None,
        ]
        for key, low, high in zip(
            ("resistance", "inductance", "capacitance"),
            inverses.min(axis=1).tolist(),
            inverses.max(axis=1).tolist(),
            strict=True,
        )
    }
