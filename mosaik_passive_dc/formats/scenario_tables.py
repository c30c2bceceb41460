"""A scenario from Python's own tables."""

from mosaik_passive_dc.model.validation import scenario_from_dict

__all__ = ["scenario_from_dict"]
