"""The one place that reads a user's files. Each fault is a `Refusal` whose one line names the file and the cause."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from schemas.decoding import code_of, explain
from schemas.errors import Code, Refusal

M = TypeVar("M", bound=BaseModel)

STANDARD_INPUT = "-"

# Far above any real input. It keeps a wrong path, such as a video's, from filling the memory.
_MAX_BYTES = 8 * 2**20
# UTF-32 comes first, as its little-endian mark begins like that of UTF-16.
_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_JSON_TOKEN = re.compile(r'("(?:[^"\\]|\\.)*")(\s*:)?|[{}]')


def read_json(path: str) -> Any:
    text = _read_text(path)
    with _parsing(path, "JSON"):
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            cause = _json_cause(error)
            raise _fault(path, f"line {error.lineno}, column {error.colno}: is not JSON: {cause}") from None
    _refuse_repeated_keys(path, text)
    return document


def read_toml(path: str) -> dict[str, Any]:
    text = _read_text(path)
    with _parsing(path, "TOML"):
        return tomllib.loads(text)


def validated(model: type[M], document: object, path: str, *, values: bool = True) -> M:
    """Without `values`, a message quotes nothing from the file, which may hold secrets."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        message = explain(model, error, whole="its content", values=values)
        raise _fault(path, message, code_of(error)) from None


def _read_text(path: str) -> str:
    try:
        with open(0, "rb", closefd=False) if path == STANDARD_INPUT else open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise _fault(path, f"cannot be read: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise _fault(path, f"is larger than {_MAX_BYTES // 2**20} MiB; is it the right file?", Code.TOO_LARGE)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        cause = f"the byte 0x{data[error.start]:02x} is not {encoding.upper()}; save the file as UTF-8"
        raise _fault(path, f"line {line}: {cause}") from None
    # Old DOS tools end a file with Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def _encoding(data: bytes) -> str:
    """By the byte-order mark. Without one, JSON and TOML begin with ASCII, so its zero bytes tell."""
    for encoding in _ENCODINGS:
        if data.startswith(codecs.encode("\ufeff", encoding)):
            return encoding
    return json.detect_encoding(data)


@contextmanager
def _parsing(path: str, language: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise _fault(path, f"is not {language}: {error}") from None
    except RecursionError:
        raise _fault(path, "is nested too deeply") from None


def _json_cause(error: json.JSONDecodeError) -> str:
    before, found = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 1]
    if not found:
        return "it ends too early" if before else "it is empty"
    if found in "]}" and before.endswith(","):
        return f"remove the comma before {found!r}"
    if found in "/#":
        return "remove the comment"
    return f"{error.msg.removesuffix(' at')} (found {found!r})"


def _refuse_repeated_keys(path: str, text: str) -> None:
    """A parser would keep the last value in silence. Its hooks give no line, so the valid text is scanned."""
    objects: list[set[str]] = []
    for token in _JSON_TOKEN.finditer(text):
        if token[0] == "{":
            objects.append(set())
        elif token[0] == "}":
            objects.pop()
        elif token[2]:
            if (key := json.loads(token[1])) in objects[-1]:
                line = text.count("\n", 0, token.start()) + 1
                raise _fault(path, f"line {line}: the key {key[:64]!r} appears twice in one object; remove one")
            objects[-1].add(key)


def _fault(path: str, cause: str, code: Code = Code.INVALID_REQUEST) -> Refusal:
    return Refusal(code, f"{'standard input' if path == STANDARD_INPUT else path}: {cause}")
