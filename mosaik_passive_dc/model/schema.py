"""The JSON Schema of scenario files."""

from __future__ import annotations

import ast
import inspect
import itertools
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from mosaik_passive_dc.model.fields import Table
from mosaik_passive_dc.model.scenario import Scenario

#: By pydantic's name for a bound, JSON Schema's.
_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "le": "maximum"}


class _ForToml(GenerateJsonSchema):
    """TOML has no null: an optional key is simply left out."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        found = super().default_schema(schema)
        return {key: value for key, value in found.items() if value is not None}

    def generate_inner(self, schema: Any) -> JsonSchemaValue:
        """pydantic leaves bounds that follow a validator under its own names."""
        return {
            _BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()
        }

    def float_schema(self, schema: core_schema.FloatSchema) -> JsonSchemaValue:
        return {**super().float_schema(schema), "type": ["number", "string"]}  # Text has a unit.

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        found = super().model_schema(schema)
        for key, text in _descriptions(schema["cls"]).items():
            found["properties"][key]["description"] = text
        return found

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def _descriptions(model: type) -> dict[str, str]:
    """The text below each key. pydantic's own option would read the sources at every import."""
    descriptions = {}
    own_classes = model.__mro__[: model.__mro__.index(Table)]
    for base in reversed(own_classes):
        (definition,) = ast.parse(inspect.getsource(base)).body
        for pair in itertools.pairwise(ast.iter_child_nodes(definition)):
            match pair:  # A field, and the string that follows it.
                case ast.AnnAssign(target=ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                    descriptions[key] = inspect.cleandoc(text)
    return descriptions


def json_schema() -> dict[str, Any]:
    """Generate the schema from the model that validates files."""
    return {
        "$schema": _ForToml.schema_dialect,
        **Scenario.model_json_schema(schema_generator=_ForToml),
    }
