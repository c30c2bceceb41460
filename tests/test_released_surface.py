"""What a release has promised stays: names, signatures, flags, mosaik attributes, summary keys.

`released/` holds the surface of each release, as `python tests/test_released_surface.py` printed
it there. Those files are never regenerated.
"""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path

import pytest
from grids import event, feeder, run

import mosaik_passive_dc as mpdc
from mosaik_passive_dc import cli, control

INTERNAL = {"Grid", "Group", "port", "drive", "trace"}
RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


def signature(function):
    """A line for each parameter. Positional ones carry their place."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = each.kind.name if each.kind != each.POSITIONAL_OR_KEYWORD else place
        default = "required" if each.default is each.empty else repr(each.default)
        if not each.name.startswith("_"):
            yield f"({where}, {each.name}, {default})"


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("mosaik_passive_dc")]
    names = {name for base in own for name in vars(base)} | set(getattr(kind, "model_fields", ()))
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in names:
        if not name.startswith(("_", "model_")):
            yield f".{name}"
            if inspect.isfunction(method := getattr(kind, name, None)):
                yield from (f".{name}{line}" for line in signature(method))


def python_names():
    for module in (mpdc, control):
        for name in module.__all__:
            thing, lines = getattr(module, name), [""]
            if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
                lines += signature(thing)
            if inspect.isclass(thing) and not name.endswith("Simulator"):
                lines += members(thing)
            yield from (f"{module.__name__}.{name}{line}" for line in lines)


def flags():
    actions = cli._parser()._actions
    (commands,) = (each for each in actions if isinstance(each, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield from (f"command {command} {f}" for f in action.option_strings or [action.dest])


def mosaik_attributes():
    for name in mpdc.SIM_CONFIG:
        for model, meta in getattr(mpdc, f"{name}Simulator")().meta["models"].items():
            for kind in ("params", "attrs") if model not in INTERNAL else ():
                yield from (f"{name}.{model} {kind} {k}" for k in set(meta[kind]) - INTERNAL)


def keys(value, path):
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from keys(inner, f"{path}.{key}")
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from keys(value[0], f"{path}[]")


def surface():
    results = run(feeder([event(0.1, "line1", closed=False)], {"source_voltage": 45.0}))
    outputs = [*keys(results.summary, "summary"), *(f"column {name}" for name in results)]
    return sorted({*python_names(), *flags(), *mosaik_attributes(), *outputs})


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_has_gone_or_become_required(release):
    released, now = set(json.loads(release.read_text(encoding="utf-8"))), set(surface())
    assert released - now == set()
    added = [line for line in now - released if line.endswith("required)") and "VAR_" not in line]
    assert [line for line in added if line.partition("(")[0] in released] == []


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))
