"""The settling times of many linear step responses at once, from their modes."""

from __future__ import annotations

import numpy as np

from mosaik_passive_dc.arrays import Complexes, Floats

#: A response has settled within this fraction of its step. That is a little under the usual 2 %,
#: so that no overshoot rides on the edge of that band.
_BAND = 0.019
#: The number of times at which a response is evaluated. The last crossing is interpolated.
_SAMPLES = 64
#: A sampled buck has this many modes. With each in such a part of the band, their sum is in it.
_MOST_MODES = 4


def settling_times(poles: Complexes, amplitudes: Complexes) -> Floats:
    """s: for each stable loop, when all of its responses have entered the band for good.

    The deviation of loop k in its response j is Σₘ amplitudes[k, m, j] exp(poles[k, m] t), and is 1
    at time 0.
    """
    largest = np.abs(amplitudes).max(axis=2)
    horizons = (np.log(_MOST_MODES * largest / _BAND + 1) / -poles.real).max(axis=1)
    times = horizons[:, None] * np.linspace(0, 1, _SAMPLES)
    responses = (np.exp(times[..., None] * poles[:, None]) @ amplitudes).real
    deviations = np.abs(responses).max(axis=2)

    # The sample at the horizon is inside the band, so search backwards from the one before.
    outside_backwards = deviations[:, -2::-1] > _BAND
    last_outside = _SAMPLES - 2 - outside_backwards.argmax(axis=1)
    loops = np.arange(len(times))
    before = deviations[loops, last_outside]
    after = deviations[loops, last_outside + 1]
    interval = times[:, 1]
    settled: Floats = times[loops, last_outside] + interval * (before - _BAND) / (before - after)
    return settled
