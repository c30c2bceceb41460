"""Checks the laws and sources that users pass as Python objects."""

from __future__ import annotations

from collections.abc import Collection

from mosaik_passive_dc.devices.laws.law import Law
from mosaik_passive_dc.devices.user.own_source import Source
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.refusals import show


def check_own_object(name: str, given: object, kind: type[Law | Source]) -> None:
    """Refuse what is no instance of this class, or has no usable `states`. `name` is its DGU's."""
    if not isinstance(given, kind):
        hint = "; call the class to make one" if isinstance(given, type) else ""
        raise InputError(
            f"{name}: {kind.__name__.lower()} = {show(given)} is no instance of "
            f"mosaik_passive_dc.{kind.__name__}{hint}."
        )
    states: object = given.states
    # A law may be static, but a source needs at least its voltage as a state.
    if not _are_state_names(states) or (kind is Source and len(given.states) == 0):
        example = '("integral",)' if kind is Law else '("i", "v", "integral")'
        raise InputError(
            f"{name}: states = {show(states)} must list a different name for each entry of x, "
            f"without dots, such as {example}."
        )


def _are_state_names(states: object) -> bool:
    if isinstance(states, str) or not isinstance(states, Collection):
        return False
    if not all(_is_state_name(each) for each in states):
        return False
    return len(set(states)) == len(states)


def _is_state_name(name: object) -> bool:
    """A column is named "element.state", so a state's name must have no dot."""
    return isinstance(name, str) and name.isprintable() and name.strip() != "" and "." not in name
