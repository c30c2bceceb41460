"""The five-stage Radau IIA rule that both sides of every port use.

Stage values are kept as changes from the start of the step, so a short step loses no digits. With
the rule's matrix diagonalised, a step of length h is three independent phasor problems at the
complex frequencies RATES / h; the other two are their conjugates.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial import legendre

from mosaik_passive_dc.arrays import Complexes, Floats

STAGES = 5
MODES = 3

#: Where the stages lie in a step: the zeros of P₅ − P₄, moved to (0, 1].
NODES: Floats = np.append((legendre.legroots([0, 0, 0, 0, -1, 1]).real[:-1] + 1) / 2, 1.0)
#: From the changes at the stages to the Legendre coefficients of the polynomial through them.
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * np.append(0.0, NODES) - 1, STAGES))[:, 1:]
#: From values at the stages to the coefficients of the polynomial through those alone.
_FROM_STAGES = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))


def _diagonalise() -> tuple[Complexes, Complexes, Complexes]:
    slopes = 2 * legendre.legvander(2 * NODES - 1, STAGES - 1) @ legendre.legder(_TO_LEGENDRE)
    rates, vectors = np.linalg.eig(slopes)
    kept = np.argsort(rates.imag)[-MODES:]  # The real one, then one of each pair.
    rates, vectors = rates.astype(complex), vectors.astype(complex)
    with_conjugates = vectors[:, kept] * [1, 2, 2]  # A pair adds up to twice its real part.
    return rates[kept], np.linalg.inv(vectors)[kept].T, with_conjugates.T


#: `stages @ TO_MODES` gives phasors, and `(phasors @ FROM_MODES).real` the stages again.
RATES, TO_MODES, FROM_MODES = _diagonalise()
_TO_PAIRS = np.ascontiguousarray(TO_MODES).view(float)
_FROM_PAIRS = np.ascontiguousarray(FROM_MODES.T.conj()).view(float).T.copy()
#: The phasors of a constant 1.
CONSTANT: Complexes = TO_MODES.sum(axis=0)
#: `stages @ INTEGRAL` integrates up to each stage, over a step of length 1.
INTEGRAL: Floats = (TO_MODES / RATES @ FROM_MODES).real
#: `changes @ SLOPE` gives the derivatives at the stages, over a step of length 1.
SLOPE: Floats = (TO_MODES * RATES @ FROM_MODES).real
#: The real part of a gain's three phasor values times these is its matrix from stages to stages.
BLOCKS: Complexes = np.einsum("ka,bk->kab", FROM_MODES, TO_MODES)

#: `SHAPE @ changes` gives the Legendre coefficients of degrees 2 to 5.
SHAPE: Floats = _TO_LEGENDRE[2:].copy()
#: The same from the stages alone, with degree 4 twice, for a value that may jump at the start.
SHAPE_AFTER_JUMP: Floats = _FROM_STAGES[[2, 3, 4, 4]]


def to_phasors(stages: Floats) -> Complexes:
    """`stages @ TO_MODES`, in real arithmetic, which is quicker."""
    phasors: Complexes = (stages @ _TO_PAIRS).view(complex)
    return phasors


def to_stages(phasors: Complexes) -> Floats:
    """Undo `to_phasors`."""
    stages: Floats = np.ascontiguousarray(phasors).view(float) @ _FROM_PAIRS
    return stages


def interpolation(fractions: Floats) -> Floats:
    """Weights that give the changes at these fractions of a step as `changes @ weights`."""
    weights: Floats = (legendre.legvander(2 * fractions - 1, STAGES) @ _TO_LEGENDRE).T
    return weights


def extrapolation(fractions: Floats) -> Floats:
    """Weights that give values at these fractions of a step from its stage values alone."""
    weights: Floats = (legendre.legvander(2 * fractions - 1, STAGES - 1) @ _FROM_STAGES).T
    return weights


@functools.lru_cache(maxsize=64)
def before_the_end(ticks: float) -> Floats:
    """Such weights for the last tick but one of a step of this length."""
    return extrapolation(np.array([1 - 1 / ticks]))[:, 0]


#: The rule's stability function is the [4/5] Padé form of exp(z). These are its polynomials.
_ABOVE, _UNDER = (
    [sign**k * math.comb(degree, k) / math.perm(2 * STAGES - 1, k) for k in range(degree + 1)]
    for sign, degree in ((1, STAGES - 1), (-1, STAGES))
)
_PADE = np.array([[*_ABOVE, 0.0], _UNDER]).T


def remainder(z: Complexes) -> Complexes:
    """What a step with λ h = z leaves of x' = λ x from x = 1, for each z."""
    above, under = (z[:, None] ** np.arange(STAGES + 1) @ _PADE).T
    left: Complexes = above / under
    return left
