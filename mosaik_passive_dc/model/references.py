"""The former place of two functions that `timeline` imports."""

from mosaik_passive_dc.model.refusals import clash, event_label

__all__ = ["clash", "event_label"]
