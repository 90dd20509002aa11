"""From a user's file to a model. Each fault is a `Refusal` whose one line names the file, the line and the cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import PurePath
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from capbroker.text import STANDARD_INPUT, Unreadable, read_text
from capbroker_cli.files import bounds
from capbroker_cli.files.syntax import Lines, parse_json, parse_toml
from capbroker_schemas.commands import Adaptation, Amendment
from capbroker_schemas.decoding import check_document, explain
from capbroker_schemas.errors import Code
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.sizes import Location

M = TypeVar("M", bound=BaseModel)

# A file for one of these may be a bare list of phases.
_OF_PHASES = (Adaptation, Amendment)


def load(model: type[M], path: str) -> M:
    """Read a file in JSON or YAML. `-` is standard input."""
    return File(path).load(model)


class File:
    """Holds the text, since standard input can be read only once, and after a load the line of each value."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == STANDARD_INPUT else path
        self.suffix = PurePath(path).suffix.lower()
        self.text = ""
        self._lines: Lines = {}
        with self._naming():
            self.text = read_text(path)
            bounds.check_count(self.text.count("\n"), bounds.MAX_LINES, "lines")

    def load(self, model: type[M]) -> M:
        return self._validated(model, self.parse(model), values=True)

    def load_toml(self, model: type[M]) -> M:
        """A message quotes no value, as settings may hold secrets."""
        return self._validated(model, self.parse_toml(), values=False)

    def parse_toml(self) -> dict[str, Any]:
        with self._naming():
            data, self._lines = parse_toml(self.text)
        return data

    def parse(self, model: type[BaseModel] | None = None) -> Any:
        """The JSON or YAML as plain data. Without a model, YAML's numbers stay text."""
        with self._naming():
            data, self._lines = self._parse(model)
        if model in _OF_PHASES and isinstance(data, list):  # Short for {"phases": [...]}.
            self._lines = {("phases", *location): line for location, line in self._lines.items()}
            return {"phases": data}
        return data

    def line_of(self, location: Location) -> str:
        """Such as `line 7: `. A field that is missing gets the line of the object that lacks it."""
        while location and location not in self._lines:
            location = location[:-1]
        return f"line {self._lines[location]}: " if location in self._lines else ""

    def _parse(self, model: type[BaseModel] | None) -> tuple[Any, Lines]:
        # YAML would take much broken JSON for something else, so only its own suffix gives such text a second try.
        if self.suffix == ".json" or self.text.lstrip().startswith(("{", "[", "/")):
            try:
                return self._json
            except Unreadable as fault:
                if fault.code is Code.TOO_LARGE or self.suffix not in (".yaml", ".yml"):
                    raise
        from capbroker_cli.files.yaml_reader import parse_yaml  # PyYAML is slow to import.

        schema = model.model_json_schema() if model else {}
        if model in _OF_PHASES:
            schema["anyOf"] = [schema["properties"]["phases"]]
        return parse_yaml(self.text, schema)

    @cached_property  # `validate` parses once to tell the kind, and once to check.
    def _json(self) -> tuple[Any, Lines]:
        return parse_json(self.text)

    def _validated(self, model: type[M], document: object, *, values: bool) -> M:
        most = bounds.MAX_JSON_VALUES
        try:
            check_document(model, document, most, most, whole="its content", where=self.line_of)
            return model.model_validate(document)
        except Refusal as refusal:
            raise Refusal(refusal.code, f"{self.name}: {refusal.message}") from None
        except ValidationError as error:
            message = explain(model, error, whole="its content", values=values, where=self.line_of)
            raise Refusal(Code.INVALID_REQUEST, f"{self.name}: {message}") from None

    @contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except Unreadable as fault:
            # As when it was copied from a chat or a web page.
            hint = "; remove the Markdown fence (```) around it" if self.text.lstrip().startswith("```") else ""
            raise Refusal(fault.code, f"{self.name}: {fault}{hint}") from None
