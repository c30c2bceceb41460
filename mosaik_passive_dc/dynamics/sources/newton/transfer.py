"""Stacks devices into arrays, and carries them to the network in plain JSON values.

A device is a tree of dataclasses with numbers at its leaves. A user's own object cannot be sent,
so it goes by a token that holds within one process.
"""

from __future__ import annotations

import dataclasses
import uuid
import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from mosaik_passive_dc.devices.converters.averaged import AveragedConverter
from mosaik_passive_dc.devices.device import Device, DeviceError
from mosaik_passive_dc.devices.laws.law import ArrayLaw
from mosaik_passive_dc.devices.limits import CurrentLimits
from mosaik_passive_dc.dynamics.exchange.messages import ModelMessage, pack, unpack
from mosaik_passive_dc.dynamics.sources.newton.slopes import NonlinearModel

T = TypeVar("T")
_OWN_OBJECTS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def stacked(parts: Sequence[T]) -> T:
    """Devices of one structure, or their parts, as one whose numbers are arrays."""
    first: Any = parts[0]
    if dataclasses.is_dataclass(first):
        names = [field.name for field in dataclasses.fields(first)]
        fields = {name: stacked([getattr(part, name) for part in parts]) for name in names}
        first = dataclasses.replace(first, **fields)  # type: ignore[type-var]
    elif isinstance(first, float):
        first = np.array(parts)
    found: T = first
    return found


def model_message(model: NonlinearModel) -> ModelMessage:
    """What `received_model` makes the model from."""
    device, scale = _described(model.device), pack(model.scale)
    return {"device": device, "scale": scale, "law_is_known": model.law_is_known}


def received_model(message: ModelMessage) -> NonlinearModel:
    """Undo `model_message`. Raises DeviceError if this process cannot reach a part of it."""
    device = _revived(message["device"])
    scale = unpack(message["scale"]).reshape(len(device.states), -1)
    return NonlinearModel(device, scale, message["law_is_known"])


def _described(part: Any) -> Any:
    if isinstance(part, np.ndarray):
        return pack(part)
    if dataclasses.is_dataclass(part):
        fields = {f.name: _described(getattr(part, f.name)) for f in dataclasses.fields(part)}
        return {"class": _name(type(part)), "fields": fields}
    _OWN_OBJECTS[token := uuid.uuid4().hex] = part
    return {"token": token}


def _revived(description: Any) -> Any:
    if isinstance(description, str):
        return unpack(description)
    if kind := _classes().get(description.get("class")):
        return kind(**{name: _revived(each) for name, each in description["fields"].items()})
    if (own := _OWN_OBJECTS.get(description.get("token"))) is None:
        raise DeviceError(
            0,
            "is a Python object, which a network in another process cannot reach; start the "
            "Network simulator in mosaik's own process",
        )
    return own


def _classes() -> dict[str, type]:
    """By name, the parts of devices that are defined here. A message never causes an import."""
    found: list[type] = [Device, AveragedConverter, ArrayLaw, CurrentLimits]
    for kind in found:
        found += kind.__subclasses__()
    return {_name(kind): kind for kind in found}


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"
