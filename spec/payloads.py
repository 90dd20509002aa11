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

from capbroker_schemas.fields import NO_CONTROLS

Schema = dict[str, Any]

REFERENCE = "#/components/schemas/"

# C++ matches bytes. It throws at a range that reaches past 0x7f, and would find 0x80 to 0x9f inside a letter like Ü.
_PORTABLE_PATTERNS = {NO_CONTROLS: r"^[^\x00-\x1f\x7f]*$"}


class _Draft7(GenerateJsonSchema):
    """Also prefers the forms that code generators turn into plain types."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: core_schema.NullableSchema) -> Schema:
        return _or_null(self.generate_inner(schema["schema"]))

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> Schema:
        """Whatever may be absent may be null."""
        return _or_null(super().default_schema(schema))

    def str_schema(self, schema: core_schema.StringSchema) -> Schema:
        found = super().str_schema(schema)
        if found.get("pattern") in _PORTABLE_PATTERNS:
            found["pattern"] = _PORTABLE_PATTERNS[found["pattern"]]
        return found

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


def standalone(schema: Schema, schemas: dict[str, Schema], comment: str) -> Schema:
    """A schema, with all that it refers to inside it."""
    needed = _references(schema)
    for each in needed:
        needed += [name for name in _references(schemas[each]) if name not in needed]
    whole = {"$schema": "http://json-schema.org/draft-07/schema#", "$comment": comment, **schema}
    if needed:
        whole["definitions"] = {each: schemas[each] for each in sorted(needed)}
    return dict(json.loads(json.dumps(whole).replace(REFERENCE, "#/definitions/")))


def bundle(names: Iterable[str], schemas: dict[str, Schema], comment: str) -> Schema:
    """One schema that refers to every message, so that a generator makes each type once."""
    root = {
        "title": "Messages",
        "description": "Every message of the contract, for code generators. This object itself is never sent.",
        "type": "object",
        "properties": {name: {"$ref": f"{REFERENCE}{name}"} for name in names},
    }
    return standalone(root, {name: _map_if_mixed(schema) for name, schema in schemas.items()}, comment)


def _map_if_mixed(schema: Schema) -> Schema:
    """TypeScript has no type for named fields beside free ones of another type. Only validators read the `then`."""
    if not (schema.get("properties") and isinstance(schema.get("additionalProperties"), dict)):
        return schema
    value = {"title": f"{schema['title']}Value", "type": ["number", "string", "boolean", "null"]}
    words = {key: schema[key] for key in ("title", "description", "type")}
    return words | {"additionalProperties": value, "if": True, "then": schema}


def _references(schema: Schema) -> list[str]:
    return sorted(set(re.findall(rf"{REFERENCE}(\w+)", json.dumps(schema))))


def _or_null(schema: Schema) -> Schema:
    if "$ref" in schema:
        return {"anyOf": [{"$ref": schema.pop("$ref")}, {"type": "null"}]} | schema
    if isinstance(schema.get("type"), str) and schema["type"] != "null" and "const" not in schema:
        schema["type"] = [schema["type"], "null"]
        if "enum" in schema:
            schema["enum"] = [*schema["enum"], None]
    return schema


def _described(name: str, schema: Schema, note: Schema) -> Schema:
    fields = schema.get("properties", {})
    for key, words in note.pop("fields", {}).items():
        if key not in fields:
            raise LookupError(f"descriptions.yaml describes {name}.{key}, which does not exist")
        fields[key] |= words if isinstance(words, dict) else {"description": words}
    if "never" in note:
        # Modelina takes a plain `not` with properties to mean "not an object", and then makes no type.
        note["not"] = {"anyOf": [note.pop("never")]}
    for key, field in fields.items():
        if field.get("default", ...) is None:
            del field["default"]
        if "const" in field and key not in schema.setdefault("required", []):
            schema["required"].append(key)  # It tells one kind of answer from another.
        fields[key] = _words_first(_titled(field, name + key.title().replace("_", "")))
    return _words_first(schema | note)


def _titled(field: Schema, own_name: str) -> Schema:
    """Modelina makes a type of each field that is an enum or holds a reference, and names the type by its title."""
    if "$ref" in field:  # Draft 7 ignores whatever stands beside a reference.
        reference = field.pop("$ref")
        return field | {"title": reference.removeprefix(REFERENCE), "allOf": [{"$ref": reference}]}
    if "anyOf" in field:
        return field | {"title": f"Optional{''.join(_references(field))}"}
    return field | {"title": own_name} if "enum" in field else field


def _words_first(schema: Schema) -> Schema:
    return {key: schema[key] for key in ("title", "description", "type") if key in schema} | schema
