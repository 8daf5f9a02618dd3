"""The policy's JSON Schema, for editors."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from rp_module.policy.document import PolicyKeys
from rp_module.policy.validation import MAY_BE_EMPTY


class _ForYaml(GenerateJsonSchema):
    """In `PolicyKeys`, None means a key that is left out. It is not a value to be written."""

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        if schema.get("default") in (None, [], {}):
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def policy_schema() -> dict[str, Any]:
    schema = PolicyKeys.model_json_schema(schema_generator=_ForYaml)
    for key in MAY_BE_EMPTY:
        section = schema["properties"][key]
        description = section.pop("description")
        schema["properties"][key] = {
            "anyOf": [section, {"type": "null"}],
            "description": description,
        }
    return {"$schema": _ForYaml.schema_dialect, **schema, "title": "Call priority policy"}
