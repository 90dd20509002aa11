"""Checks requests against the APIs' OpenAPI files, which may not be published with this repository."""

import json
import os
import re
from functools import cache
from urllib.parse import urljoin
from urllib.request import url2pathname

import pytest
import yaml
from jsonschema import Draft4Validator, FormatChecker
from referencing import Registry
from referencing.jsonschema import DRAFT4

from tests.support.samples import ROOT

SHARED = ROOT.parent / "shared"
_FILES = {
    "/quality-on-demand/v1": "camara/{release}/quality-on-demand.yaml",
    "/qos-profiles/v1": "camara/{release}/qos-profiles.yaml",
    "/npcf-policyauthorization/v1": "3gpp/TS29514_Npcf_PolicyAuthorization.yaml",
    "/3gpp-as-session-with-qos/v1": "3gpp/TS29122_AsSessionWithQoS.yaml",
    "/nnwdaf-analyticsinfo/v1": "3gpp/TS29520_Nnwdaf_AnalyticsInfo.yaml",
}


def shared(name):
    if not (path := SHARED / name).exists():
        stop = pytest.fail if os.environ.get("REQUIRE_SPECS") else pytest.skip
        stop(f"needs ../shared/{name}, beside the repository")
    return path


def check_calls(server):
    """Where the files are absent, `test_specs.py` says so."""
    if (SHARED / "specs").exists():
        distinct = {(call.method, call.path, call.raw, str(call.query)): call for call in server.calls}
        for call in distinct.values():
            assert problems(call, getattr(server, "release", None)) == [], f"{call.method} {call.path} {call.raw}"


def problems(call, release=None):
    [(base, name)] = (each for each in _FILES.items() if call.path.startswith(f"{each[0]}/"))
    uri, method = (SHARED / "specs" / name.format(release=release)).as_uri(), call.method.lower()
    for template, item in _load(uri).contents["paths"].items():
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), call.path.removeprefix(base)) and method in item:
            where = f"{uri}#/paths/{_escaped(template)}/{method}"
            return [*_parameter_problems(call, where), *_body_problems(call, where)]
    return ["no such operation"]


def _parameter_problems(call, where):
    unknown = set(call.query)
    for index in range(len(_at(where)[1].get("parameters", ()))):
        place, parameter = _at(f"{where}/parameters/{index}")
        name = parameter["name"]
        value = {"query": call.query, "header": call.headers}.get(parameter["in"], {}).get(name)
        unknown.discard(name)
        if value is None:
            yield from [f"{name} is missing"] if parameter.get("required") and parameter["in"] != "path" else []
        elif "content" in parameter:
            yield from _value_problems(json.loads(value), f"{place}/content/application~1json/schema")
        else:
            yield from _value_problems(value, f"{place}/schema")
    yield from (f"{name} is not declared" for name in unknown)


def _body_problems(call, where):
    place, body = _at(f"{where}/requestBody") if "requestBody" in _at(where)[1] else (where, {})
    if not call.raw:
        return ["the body is missing"] if body.get("required") else []
    if (kind := call.headers.get("content-type")) not in body.get("content", ()):
        return [f"{kind} is not accepted"]
    return _value_problems(call.body, f"{place}/content/{_escaped(kind)}/schema")


def _value_problems(value, place):
    errors = [f"{each.json_path}: {each.message}" for each in _validator(place).iter_errors(value)]
    return errors + list(_undeclared(value, [place]))


def _undeclared(value, places):
    """The 3GPP schemas allow any further member and any string for an enum, so passing them proves little."""
    schemas = [each for place in places for each in _branches(place)]
    if isinstance(value, dict):
        for key, member in value.items():
            inner = [f"{place}/properties/{key}" for place, schema in schemas if key in schema.get("properties", ())]
            inner += [
                f"{place}/additionalProperties" for place, schema in schemas if schema.get("additionalProperties")
            ]
            yield from _undeclared(member, inner) if inner else [f"{key} is not declared"]
    elif isinstance(value, list):
        for item in value:
            yield from _undeclared(item, [f"{place}/items" for place, schema in schemas if "items" in schema])
    elif (known := [each for _, schema in schemas for each in schema.get("enum", ())]) and value not in known:
        yield f"{value} is not declared"


@cache
def _branches(place):
    place, schema = _at(place)
    inner = (
        f"{place}/{key}/{index}" for key in ("allOf", "anyOf", "oneOf") for index in range(len(schema.get(key, ())))
    )
    return [(place, schema), *(branch for each in inner for branch in _branches(each))]


@cache
def _at(place):
    """What is there, and where that is once references are followed."""
    uri, _, pointer = place.partition("#")
    found = _load(uri).pointer(pointer, Registry().resolver()).contents
    return _at(urljoin(uri, found["$ref"])) if "$ref" in found else (place, found)


@cache
def _validator(place):
    return Draft4Validator({"$ref": place}, registry=Registry(retrieve=_load), format_checker=FormatChecker())


@cache
def _load(uri):
    with open(url2pathname(uri.removeprefix("file://")), "rb") as file:
        return DRAFT4.create_resource(_with_nulls(yaml.load(file, getattr(yaml, "CSafeLoader", yaml.SafeLoader))))


def _with_nulls(node):
    if isinstance(node, list):
        return [_with_nulls(each) for each in node]
    if not isinstance(node, dict):
        return node
    node = {key: _with_nulls(value) for key, value in node.items()}
    return node | {"type": [node["type"], "null"]} if node.get("nullable") is True and "type" in node else node


def _escaped(part):
    return part.replace("/", "~1")
