"""What summary.json says of any source, from its small-signal model alone."""

from __future__ import annotations

from typing import Any

from mosaik_passive_dc.arrays import Complexes
from mosaik_passive_dc.control.certificate import Certificate
from mosaik_passive_dc.control.frequency.impedance import Impedance, least_damping
from mosaik_passive_dc.control.frequency.margin import port_of


def small_signal_figures(impedance: Impedance) -> dict[str, Any]:
    """A source's `poles`, `damping`, `window` and `impedance`, in plain JSON values."""
    port = port_of(impedance)
    return {
        **pole_figures(impedance.poles),
        "window": None if port is None else port.margin.window,
        "impedance": impedance.to_dict(),
    }


def pole_figures(poles: Complexes) -> dict[str, Any]:
    """`poles` and `damping`."""
    return {
        "poles": [[pole.real, pole.imag] for pole in poles.tolist()],
        "damping": float(least_damping(poles)),
    }


def describe_source(impedance: Impedance | None) -> dict[str, Any]:
    """The keys of `Design.to_dict` for a source that has no design, or not even an impedance."""
    return {
        **dict.fromkeys(("gains", "control_cost", "max_control_cost", "storage")),
        "certified": False,
        **vars(Certificate()),
        "poles": [],
        **dict.fromkeys(("controller", "converter", "sample_rate", "least_sample_rate")),
        **dict.fromkeys(("window", "damping", "tolerances", "impedance")),
        **({} if impedance is None else small_signal_figures(impedance)),
    }
