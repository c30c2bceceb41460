"""The JSON Schema of scenario files."""

from __future__ import annotations

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from mosaik_passive_dc.model.scenario import Scenario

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

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def json_schema() -> dict[str, Any]:
    """Generate the schema from the model that validates files."""
    return {
        "$schema": _ForToml.schema_dialect,
        **Scenario.model_json_schema(schema_generator=_ForToml),
    }
