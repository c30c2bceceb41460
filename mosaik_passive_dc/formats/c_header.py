"""Writes the sampled controllers of buck converters as a C99 header."""

from __future__ import annotations

import hashlib
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import jinja2
import numpy as np

from mosaik_passive_dc.control.design import Design
from mosaik_passive_dc.control.dgu import design_all
from mosaik_passive_dc.control.equations import buck_of, current_bandwidth
from mosaik_passive_dc.devices.limits import current_limits
from mosaik_passive_dc.errors import GridWarning, InputError
from mosaik_passive_dc.model.elements import DGU
from mosaik_passive_dc.model.refusals import refuse
from mosaik_passive_dc.model.scenario import Scenario

#: Stands for no limit, and leaves room for a gain before single precision overflows.
_NO_LIMIT = 1e30
#: With its prefix and a number, a name stays within the 63 characters that C99 tells apart.
_LONGEST_NAME = 40
#: The anti-windup acts two periods late, so it rings as its gain for a period approaches 1.
_MOST_UNWINDING = 0.5


class _Controller(NamedTuple):
    identifier: str
    title: str
    #: The members of the C structure, with their values as C text.
    fields: dict[str, str]


def c_header(scenario: Scenario) -> str:
    """The header. It warns of each DGU that it leaves out, and raises InputError if that is all."""
    obstacles = {dgu.name: _obstacle(dgu) for dgu in scenario.dgus}
    dgus = [dgu for dgu in scenario.dgus if not obstacles[dgu.name]]
    if not dgus:
        refuse([f"{name}: cannot be exported as C: {why}" for name, why in obstacles.items()])
    designs = design_all(dgus)
    controllers = [
        _Controller(
            identifier,
            f'"{dgu.name}", controller = "{dgu.controller}", at {dgu.sample_rate:g} Hz',
            _fields(dgu, designs[dgu.name]),
        )
        for dgu, identifier in zip(dgus, _identifiers([dgu.name for dgu in dgus]), strict=True)
    ]
    remarks = [
        f"{name}: is left out of the header: {why}." for name, why in obstacles.items() if why
    ]
    for dgu in dgus:
        if flaw := designs[dgu.name].flaw():
            remarks.append(f"{dgu.name}: {flaw}.")
        if dgu.energy_capacity:
            remarks.append(
                f"{dgu.name}: the header does not follow the state of charge; set max_current to "
                "0 while the battery is empty, and min_current while it is full."
            )
    for remark in remarks:
        warnings.warn(remark, GridWarning, stacklevel=2)
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters.update(comment=_comment, literal=_literal)
    template = resources.files(__package__).joinpath("c_header.h.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        controllers=controllers,
        remarks=remarks,
        no_limit=_NO_LIMIT,
        digest=hashlib.sha256(repr(controllers).encode()).hexdigest()[:16].upper(),
    )


def _obstacle(dgu: DGU) -> str | None:
    if dgu.converter != "buck":
        return f'only a buck\'s controller is written, and it has converter = "{dgu.converter}"'
    if dgu.controller == "external":
        return 'controller = "external" has no law of ours; choose "passive" or "pi"'
    if dgu.sample_rate is None:
        return 'sample_rate is missing; add one, such as "20 kHz" (design prints the least)'
    return None


def _fields(dgu: DGU, design: Design) -> dict[str, str]:
    assert dgu.sample_rate
    buck, period = buck_of(dgu), 1 / dgu.sample_rate
    k_i, k_v, k_zeta = design.gains[0].tolist()
    low, high = current_limits(dgu.min_current, dgu.max_current)
    # In one period the current covers this part of its way to a limit, as in continuous time.
    approach = -math.expm1(-current_bandwidth(buck, dgu.current_bandwidth) * period)
    values = {
        "setpoint": dgu.setpoint,
        "max_current": min(high, _NO_LIMIT),
        "min_current": max(low, -_NO_LIMIT),
        "source_voltage": min(dgu.source_voltage or math.inf, _NO_LIMIT),
        "sample_rate": dgu.sample_rate,
        "k_i": k_i,
        "k_v": k_v,
        "k_setpoint": design.feedforward[0],
        "k_out": design.feedforward[1],
        "k_error": k_zeta * period,
        "k_excess": min(period / buck.time_unit, _MOST_UNWINDING),
        "virtual_resistance": buck.z,
        "resistance": buck.r,
        "conductance": buck.g,
        "period_over_l": period / buck.l,
        "period_over_c": period / buck.c,
        "k_limit": approach * (buck.l / period - buck.r / 2),
    }
    fields = {"enabled": str(int(dgu.enabled))}
    for key, value in values.items():
        if abs(value) > _NO_LIMIT:
            raise InputError(
                f"{dgu.name}: {key} = {value:g} is too large for single precision; check the units."
            )
        unlimited = abs(value) == _NO_LIMIT
        fields[key] = "-" * (value < 0) + "MPDC_NO_LIMIT" if unlimited else _literal(value)
    return fields


def _literal(value: float) -> str:
    """The shortest text for the nearest float. Compilers warn of one that underflows."""
    return str(np.float32(value if abs(value) > 1 / _NO_LIMIT else 0.0)) + "f"


def _comment(text: str) -> str:
    """Printable ASCII without what could end a comment, begin a trigraph or join two lines."""
    return re.sub(r"[^ -~]|[*?\\]", lambda found: f"<U+{ord(found[0]):04X}>", text)


def _identifiers(names: Sequence[str]) -> list[str]:
    """A different ending of an identifier for each name. One that is fit for it stays as it is."""

    def cleaned(name: str) -> str:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        return "_".join(re.findall("[A-Za-z0-9]+", plain))[:_LONGEST_NAME].rstrip("_") or "dgu"

    chosen = {name: name for name in names if cleaned(name) == name}
    taken = set(chosen)
    for name in names:
        if name not in chosen:
            stem = cleaned(name)
            candidates = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
            chosen[name] = next(each for each in candidates if each not in taken)
            taken.add(chosen[name])
    return [chosen[name] for name in names]
