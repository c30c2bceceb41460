"""How far a converter's filter may be from its design, with the gains fixed, and stay passive."""

from __future__ import annotations

import functools

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats
from mosaik_passive_dc.control.frequency.admittance import Admittance
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.frequency.popov import FOLLOWED_PHASE
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.rounding import rounded

#: By key: the lowest and highest relative error. −1 is down to zero, and None is no bound.
Tolerances = dict[str, list[float | None]]
#: The frequencies, as multiples of the filter's resonance: a hundred to a decade.
_SPAN = np.geomspace(1e-3, 1e4, 700)
#: rad: the steps in which a delay's phase is followed.
_PHASE_STEP = 0.05
#: A bound is drawn in by this factor, for what may lie between the frequencies.
_SAFETY = 0.999
#: A value that may grow by this many times itself has no upper bound.
_UNBOUNDED = 1e4
#: Stands for a Re Y of 0, which leaves no tolerance.
_TINY = 1e-300


def frequencies(buck: Buck, delay: float) -> Floats:
    """rad/s: where a buck's passivity is decided."""
    omega = _SPAN / buck.time_unit
    if not delay:
        return omega
    return np.append(omega, np.arange(_PHASE_STEP, FOLLOWED_PHASE, _PHASE_STEP) / delay)


@functools.lru_cache(maxsize=16)
def _without_law(buck: Buck) -> Admittance:
    node = buck.node
    return Admittance(Impedance(node.A, node.B[:, 0], node.C[0], node.Bu[:, 0], K=np.zeros(3)))


def fraction(
    buck: Buck, gains: Floats, feed: float, delay: float, omega: Floats
) -> tuple[Complexes, Complexes]:
    """The numerator and denominator of Y(jω). Gains may be stacked.

    With them, numerator·v + denominator·i_out is any extra voltage in series with the inductor.
    """
    plant = _without_law(buck)
    # With no law of its own, the plant gets the whole delayed command as its e.
    response, delayed = plant.rest(omega, gains, feed), np.exp(-1j * omega * delay)
    denominator = -response.return_difference(delayed) / response.output_by_e
    Y = 1j * omega * plant.capacitance + response.closed(delayed)
    return Y * denominator, denominator


def tolerances(buck: Buck, gains: Floats, feed: float, delay: float) -> Tolerances:
    """For a passive buck, with one value off at a time.

    Both parts of Y are affine in each value. So at each frequency, Re Y has the sign of the
    quadratic constant + 2·linear·ε + quadratic·ε² in the relative error ε.
    """
    omega = frequencies(buck, delay)
    s = 1j * omega
    numerator, denominator = fraction(buck, gains, feed, delay, omega)

    # These are the derivatives by ε, with a row for each of r, l and c. An error in r or l drops a
    # voltage at the inductor's current, which is i_out + (c s + g) v. An error in c draws its
    # current through the inductor and the law's gain on i.
    d_denominator = np.array([np.full_like(s, buck.r), buck.l * s, np.zeros_like(s)])
    d_numerator = d_denominator * (buck.c * s + buck.g)
    d_numerator[2] = (buck.l * s + buck.r - gains[0] * np.exp(-s * delay)) * buck.c * s

    constant = np.maximum((numerator * denominator.conj()).real, _TINY)
    linear = (d_numerator * denominator.conj() + numerator * d_denominator.conj()).real / 2
    quadratic = buck.g * np.abs(d_denominator) ** 2
    # The inverse of the root nearest to 0 is simply 0 where there is no root.
    discriminant = linear**2 - quadratic * constant
    with np.errstate(over="ignore"):
        inverses = -(linear + np.sign(linear) * np.sqrt(np.abs(discriminant))) / constant
    inverses[discriminant < 0] = 0.0

    found: Tolerances = {}
    for key, row in zip(("resistance", "inductance", "capacitance"), inverses, strict=True):
        low, high = float(row.min()), float(row.max())
        found[key] = [
            rounded(_SAFETY / low, up=False) if low < -1 else -1.0,
            rounded(_SAFETY / high, up=False) if high > 1 / _UNBOUNDED else None,
        ]
    return found
