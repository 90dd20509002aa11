"""The models as JSON Schema, in draft 7, which AsyncAPI builds on and which C++ and Go libraries read."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema
from pydantic_core import core_schema

Schema = dict[str, Any]

REFERENCE = "#/components/schemas/"


class _Draft7(GenerateJsonSchema):
    """Also prefers the forms that code generators turn into plain types."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: core_schema.NullableSchema) -> Schema:
        inner = self.generate_inner(schema["schema"])
        if isinstance(inner.get("type"), str) and not inner.keys() & {"enum", "const"}:
            return inner | {"type": [inner["type"], "null"]}
        return super().nullable_schema(schema)

    def dict_schema(self, schema: core_schema.DictSchema) -> Schema:
        found = super().dict_schema(schema)
        for pattern, values in found.pop("patternProperties", {}).items():
            found["additionalProperties"] = values
            found["propertyNames"] = found.get("propertyNames", {}) | {"pattern": pattern}
        return found


def definitions(models: Iterable[type[BaseModel]]) -> dict[str, Schema]:
    """By name, for these models and all that they hold, with the words and rules of descriptions.yaml."""
    notes = yaml.safe_load(Path(__file__).with_name("descriptions.yaml").read_text("utf-8"))
    _, found = models_json_schema(
        [(model, "validation") for model in models], ref_template=f"{REFERENCE}{{model}}", schema_generator=_Draft7
    )
    schemas: dict[str, Schema] = found["$defs"]
    if unknown := notes.keys() - schemas.keys():
        raise LookupError(f"descriptions.yaml describes {sorted(unknown)}, which no message holds")
    return {name: _described(name, schema, notes.get(name, {})) for name, schema in schemas.items()}


def standalone(name: str, schemas: dict[str, Schema], comment: str) -> Schema:
    """One schema, with all that it refers to inside it."""
    needed = [name]
    for each in needed:
        needed += sorted(set(re.findall(rf"{REFERENCE}(\w+)", json.dumps(schemas[each]))) - set(needed))
    whole = {"$schema": "http://json-schema.org/draft-07/schema#", "$comment": comment, **schemas[name]}
    if needed[1:]:
        whole["definitions"] = {each: schemas[each] for each in sorted(needed[1:])}
    return dict(json.loads(json.dumps(whole).replace(REFERENCE, "#/definitions/")))


def _described(name: str, schema: Schema, note: Schema) -> Schema:
    fields = schema.get("properties", {})
    for field, words in note.pop("fields", {}).items():
        if field not in fields:
            raise LookupError(f"descriptions.yaml describes {name}.{field}, which does not exist")
        fields[field] = _words_first(fields[field] | (words if isinstance(words, dict) else {"description": words}))
    for field in fields.values():
        if field.get("default", ...) is None:
            del field["default"]
        if "$ref" in field:  # Draft 7 ignores whatever stands beside a reference.
            field["allOf"] = [{"$ref": field.pop("$ref")}]
    return _words_first(schema | note)


def _words_first(schema: Schema) -> Schema:
    return {key: schema[key] for key in ("title", "description", "type") if key in schema} | schema
