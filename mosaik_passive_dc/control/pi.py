"""Droop with cascaded loops: the baseline that papers compare against.

    e = setpoint − z i_out − v        i_ref = c ω_v e + c ω_v² ∫e / 4
    u = v + r i + l ω_c (i_ref − i)

With ζ = −∫e this is a linear law on the paper's state (i, v, ζ), plus a feedforward.
"""

from __future__ import annotations

from mosaik_passive_dc.control.node import Buck


def current_bandwidth(buck: Buck, given: float | None) -> float:
    """rad/s: ω_c, which the current limiter of every controller uses too."""
    return given or 10 / buck.time_unit


def cascade(
    buck: Buck, inner: float | None, outer: float | None
) -> tuple[tuple[float, float, float], tuple[float, float]]:
    """The gains on (i, v, ζ) and on (setpoint, i_out), for the two bandwidths or their defaults."""
    drive, omega = buck.l * current_bandwidth(buck, inner), outer or 1 / buck.time_unit
    proportional = drive * buck.c * omega
    gains = buck.r - drive, 1 - proportional, -proportional * omega / 4
    return gains, (proportional, -proportional * buck.z)
