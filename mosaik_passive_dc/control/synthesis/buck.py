"""Synthesis for a buck: the LMIs give a family of designs, and the bandwidth picks one."""

from __future__ import annotations

from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.node import Buck
from mosaik_passive_dc.control.synthesis.bandwidth import RootLocus
from mosaik_passive_dc.control.synthesis.buck_lmi import BuckLMIs
from mosaik_passive_dc.control.synthesis.closed_form import decay_limit
from mosaik_passive_dc.control.synthesis.family import Family
from mosaik_passive_dc.errors import DesignError


def design_buck(buck: Buck, decay_rate: float | None, bandwidth: float | None) -> Design:
    """Design at the largest control cost, or raise DesignError with the range that would work."""
    family = certified_family(buck, decay_rate)
    kappa = RootLocus(family).choose_kappa(bandwidth)
    return family.design(family.cost, kappa)


def certified_family(buck: Buck, decay_rate: float | None) -> Family:
    """Solve the LMIs, or raise DesignError with the range that would work."""
    if buck.z <= 0:
        raise DesignError(
            "virtual_resistance = 0 has no design: the method needs droop; give any value "
            "above 0, or your own gains."
        )
    if not decay_rate:
        return BuckLMIs(buck).solve()
    limit, formula = decay_limit(buck)
    if decay_rate >= limit:
        remedy = f"allows less than {limit:.3g}" if limit else "has no conductance, so allows none"
        raise DesignError(
            f"decay_rate = {decay_rate:g} has no solution; this filter {remedy} ({formula})."
        )
    family = BuckLMIs(buck).solve_with_decay(decay_rate)
    if family is None:
        raise DesignError(
            f"decay_rate = {decay_rate:g} has no design that passes the check; choose one well "
            f"below this filter's limit of {limit:.3g} ({formula})."
        )
    return family
