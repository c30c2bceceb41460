"""From what users give to banks, with their designs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mosaik_passive_dc.control.design import Design, analyse_gains
from mosaik_passive_dc.control.dgu import design_all, design_warnings
from mosaik_passive_dc.control.equations import buck_of, current_bandwidth
from mosaik_passive_dc.control.frequency.figures import describe_source, small_signal_figures
from mosaik_passive_dc.control.frequency.impedance import Impedance
from mosaik_passive_dc.control.node import LinearNode, as_matrix
from mosaik_passive_dc.control.synthesis.general import synthesise
from mosaik_passive_dc.dynamics.exchange.clock import Clock
from mosaik_passive_dc.dynamics.exchange.messages import unpack
from mosaik_passive_dc.dynamics.sources.bank import Bank, Unit
from mosaik_passive_dc.dynamics.sources.boost import BoostBank
from mosaik_passive_dc.dynamics.sources.characteristics import Curves
from mosaik_passive_dc.dynamics.sources.equations import Equations, Source, SourceError
from mosaik_passive_dc.dynamics.sources.linearised import CustomBank
from mosaik_passive_dc.dynamics.sources.loop import buck_loop, node_loop
from mosaik_passive_dc.dynamics.sources.piecewise import PiecewiseBank
from mosaik_passive_dc.errors import InputError
from mosaik_passive_dc.model.elements import Converter, MatrixNode
from mosaik_passive_dc.model.refusals import show

_BANKS: dict[str, Callable[[Sequence[Unit], Clock], Bank]] = {
    "buck": PiecewiseBank,
    "boost": BoostBank,
}


class Assembly(NamedTuple):
    """A bank, and each of its DGUs' designs as summary.json holds them."""

    bank: Bank
    designs: list[dict[str, Any]]


def converters_bank(converters: Sequence[Converter], clock: Clock) -> Assembly:
    """Design converters of one kind, each from its own parameters alone."""
    designs = design_all(converters)
    units = []
    for each in converters:
        limiter = current_bandwidth(buck_of(each), each.current_bandwidth)
        loop = buck_loop(designs[each.name], limiter, each.controller == "external")
        units.append(Unit(each.name, each.setpoint, loop, each))
    bank = _BANKS[converters[0].converter](units, clock)
    for each in converters:
        for text in design_warnings(each, designs[each.name]):
            bank.notes.append({"kind": "warning", "text": text, "certified": True})
    plain = {design: design.to_dict() for design in set(designs.values())}
    described = [plain[design] for design in designs.values()]
    if isinstance(bank, PiecewiseBank):
        return Assembly(bank, described)
    models = _at_no_load(bank)
    figures = {model: small_signal_figures(model) for model in set(models) if model}
    pairs = zip(described, models, strict=True)
    return Assembly(bank, [{**each, **(figures[model] if model else {})} for each, model in pairs])


def node_bank(given: MatrixNode, clock: Clock) -> Assembly:
    """A source that is given by its matrices."""
    try:
        node = LinearNode(given.A, given.Bu, given.B, given.C)
        as_matrix("B", node.B, columns=1)
        reference = as_matrix("E", given.E, len(node.A), 1)
        design = _node_design(node, given)
    except InputError as error:
        raise type(error)(f"{given.name}: {error}") from None
    loop = node_loop(design, tuple(reference[:, 0]))
    bank = PiecewiseBank([Unit(given.name, given.setpoint, loop)], clock)
    if doubt := design.doubt():
        bank.notes.warn("design", None, f"{given.name}, from t = 0 s: {doubt}.")
    return Assembly(bank, [design.to_dict()])


def _node_design(node: LinearNode, given: MatrixNode) -> Design:
    if given.gains is None:
        return synthesise(node, decay_rate=given.decay_rate, control_cost=given.control_cost)
    for key in ("decay_rate", "control_cost"):
        if (value := getattr(given, key)) is not None:
            raise InputError(
                f"{key} = {value:g} tunes the synthesis, which gains replaces; remove one of the "
                "two."
            )
    return analyse_gains(node, given.gains)


def custom_bank(name: str, source: object, setpoint: float, clock: Clock) -> Assembly:
    """A user's own source."""
    if not isinstance(source, Source):
        called = "; call the class to make one" if isinstance(source, type) else ""
        raise InputError(
            f"{name}: source = {show(source)} is no instance of mosaik_passive_dc.Source{called}."
        )
    states = source.states
    usable = not isinstance(states, str) and all(
        isinstance(each, str) and each.isprintable() and each.strip() and "." not in each
        for each in states
    )
    if not (usable and len(set(states)) == len(states) > 0):
        raise InputError(
            f"{name}: states = {show(states)} must list a different name for each entry of x, "
            'without dots, such as ("i", "v", "integral").'
        )
    bank = CustomBank(Unit(name, setpoint), clock, Equations(source))
    (model,) = _at_no_load(bank)
    assert model is not None
    return Assembly(bank, [describe_source(model)])


def _at_no_load(bank: Bank) -> list[Impedance | None]:
    """The small-signal models with no limit acting, at rest if the source can rest unloaded."""
    assert isinstance(bank, BoostBank | CustomBank)
    terminals = bank.terminals()
    terminals["model"] = bank.unlimited.describe()
    try:
        with np.errstate(all="ignore"):
            return Curves(terminals).impedances(unpack(terminals["levels"]))[0]
    except SourceError:
        return [bank.unlimited.impedance(bank.slopes, k) for k in range(len(bank.names))]
