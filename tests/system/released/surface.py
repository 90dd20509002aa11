"""All that a program may depend on, one fact to a line.

At each release, keep the output of `python -m tests.system.released.surface` beside this file, as `<commit>.txt`.
"""

import inspect
from enum import Enum
from pathlib import Path

import yaml
from pydantic import BaseModel
from typer.main import get_command

import capbroker
from capbroker_cli.app import app


def surface(root):
    for name in capbroker.__all__:
        yield name
        yield from _exported(name, getattr(capbroker, name))
    for name in capbroker.sync.__all__:
        yield f"sync.{name}"
        yield from _exported(f"sync.{name}", getattr(capbroker.sync, name))
    for name, command in get_command(app).commands.items():
        for place, parameter in enumerate(each for each in command.params if each.param_type_name == "argument"):
            yield f"capbroker {name} <{place}: {parameter.name}>"
        for parameter in command.params:
            yield from (f"capbroker {name} {flag}" for flag in parameter.opts if flag.startswith("-"))
            if parameter.required:
                yield f"capbroker {name} requires {parameter.name}"
    channels = yaml.safe_load((root / "docs/api/asyncapi.yaml").read_text("utf-8"))["channels"]
    yield from (f"subject {channel['address']}" for channel in channels.values() if channel["address"])


def _exported(name, thing):
    if not inspect.isclass(thing):
        yield from _parameters(name, thing)
    elif issubclass(thing, Enum):
        yield from (f"{name}.{each.name} = {each.value}" for each in thing)
    else:
        if issubclass(thing, BaseModel):
            for field, info in thing.model_fields.items():
                yield f"{name}.{field}"
                yield f"{name} requires {field}" if info.is_required() else f"{name}.{field} = {info.default!r}"
        else:
            yield from _parameters(name, thing)
        for attribute, member in inspect.getmembers(thing):
            function = member.fget if isinstance(member, property) else member
            if attribute[0] != "_" and "pydantic" not in str(getattr(function, "__module__", None) or "pydantic"):
                yield f"{name}.{attribute}{' is awaited' * inspect.iscoroutinefunction(member)}"
                yield from _parameters(f"{name}.{attribute}", member) if callable(member) else ()


def _parameters(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        spelt = f"{name}({'' if each.kind is each.KEYWORD_ONLY else f'{place}: '}{each.name}"
        yield f"{spelt})"
        yield f"{name} requires {each.name}" if each.default is each.empty else f"{spelt}={each.default!r})"


if __name__ == "__main__":
    print(*sorted(set(surface(Path.cwd()))), sep="\n")
