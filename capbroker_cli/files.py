"""From a user's file to a model. Each fault is a `Refusal` whose one line names the file, the line and the cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import PurePath
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from capbroker.text import STANDARD_INPUT, Unreadable, read_text
from capbroker_cli.syntax import Lines, Location, parse_json, parse_toml
from schemas.commands import Adaptation
from schemas.decoding import code_of, explain
from schemas.errors import Refusal

M = TypeVar("M", bound=BaseModel)


def load(model: type[M], path: str) -> M:
    """Read a file in JSON or YAML. `-` is standard input."""
    return File(path).load(model)


class File:
    """Holds the text, since standard input can be read only once, and after a load the line of each value."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.suffix = PurePath(path).suffix.lower()
        self.lines: Lines = {}
        with _naming(path):
            self.text = read_text(path)

    def load(self, model: type[M]) -> M:
        data = self.parse(model)
        return validated(model, data, self.path, lines=self.lines)

    def load_toml(self, model: type[M]) -> M:
        """A message quotes no value, as settings may hold secrets."""
        with _naming(self.path):
            data, self.lines = parse_toml(self.text)
        return validated(model, data, self.path, values=False, lines=self.lines)

    def parse(self, model: type[BaseModel] | None = None) -> Any:
        """The JSON or YAML as plain data. Without a model, YAML's numbers stay text."""
        with _naming(self.path):
            data, self.lines = self._parse(model)
        if model is Adaptation and isinstance(data, list):  # Short for {"phases": [...]}.
            self.lines = {("phases", *location): line for location, line in self.lines.items()}
            return {"phases": data}
        return data

    def _parse(self, model: type[BaseModel] | None) -> tuple[Any, Lines]:
        # YAML would take much broken JSON for something else, so only its own suffix gives such text a second try.
        if self.suffix == ".json" or self.text.lstrip().startswith(("{", "[", "/")):
            try:
                return parse_json(self.text)
            except Unreadable:
                if self.suffix not in (".yaml", ".yml"):
                    raise
        from capbroker_cli.yaml_reader import parse_yaml  # PyYAML is slow to import.

        schema = model.model_json_schema() if model else {}
        if model is Adaptation:
            schema["anyOf"] = [schema["properties"]["phases"]]
        return parse_yaml(self.text, schema)


def read_json(path: str) -> Any:
    with _naming(path):
        return parse_json(read_text(path))[0]


def read_toml(path: str) -> dict[str, Any]:
    with _naming(path):
        return parse_toml(read_text(path))[0]


def validated(model: type[M], document: object, path: str, *, values: bool = True, lines: Lines | None = None) -> M:
    """Without `values`, a message quotes nothing from the file."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        message = explain(model, error, whole="its content", values=values, where=partial(line_of, lines or {}))
        raise Refusal(code_of(error), f"{name_of(path)}: {message}") from None


def name_of(path: str) -> str:
    return "standard input" if path == STANDARD_INPUT else path


def line_of(lines: Lines, location: Location) -> str:
    """Such as `line 7: `. A field that is missing gets the line of the object that lacks it."""
    while location and location not in lines:
        location = location[:-1]
    return f"line {lines[location]}: " if location in lines else ""


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except Unreadable as fault:
        raise Refusal(fault.code, f"{name_of(path)}: {fault}") from None
