"""Checks a document's size before its content. Pydantic would first find every fault of every item."""

from functools import cache
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from capbroker_schemas.limits import MAX_KEY_CHARS

Location = tuple[int | str, ...]
Container = list[Any] | dict[Any, Any]

_CONTAINERS = (list, dict)


class TooLarge(Exception):
    def __init__(self, advice: str) -> None:
        self.advice = advice
        self.location: Location = ()


def has_more_values(json: bytes, limit: int) -> bool:
    """Without parsing it. An array or an object counts double, as it costs more to read."""

    def exceeds(text: bytes) -> bool:
        return text.count(b",") + 2 * (text.count(b"[") + text.count(b"{")) > limit

    if not exceeds(json):
        return False
    pieces = json.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"', 4 * limit)
    return len(pieces) > 4 * limit or exceeds(b"".join(pieces[::2]))


def check_entries(model: type[BaseModel], document: object, max_entries: int, max_values: int) -> list[Container]:
    """`max_entries` is for an array or object with no limit of its own, and `max_values` for all of them together.

    Returns the arrays and objects whose content the model never reads, such as those in unknown fields.
    """
    left = max_values
    unread: list[Container] = []

    def check(shape: _Shape, value: Container) -> None:
        nonlocal left
        if len(value) > (limit := shape.max_length or max_entries):
            raise TooLarge(f"has too many entries; send at most {limit}")
        # A field that is missing costs as much as one that is wrong.
        if (left := left - max(len(value), shape.required)) < 0:
            raise TooLarge(f"takes the whole past {max_values} values; send fewer")
        if shape.each and isinstance(value, dict) and max(map(len, value), default=0) > MAX_KEY_CHARS:
            raise TooLarge(f"has a key of more than {MAX_KEY_CHARS} characters; shorten it")
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if not isinstance(item, _CONTAINERS):
                continue
            if shape is _PLAIN or (shape.fields and key not in shape.fields):
                unread.append(item)
                continue
            try:
                check(shape.each or shape.fields.get(key) or _PLAIN, item)
            except TooLarge as excess:
                excess.location = (key, *excess.location)
                raise

    if isinstance(document, _CONTAINERS):
        check(_shape_of_model(model), document)
    return unread


class _Shape(NamedTuple):
    """Of an array, a map or a model. Only what can hold other values has a shape."""

    max_length: int | None
    each: "_Shape | None"
    fields: "dict[object, _Shape | None]"
    required: int = 0


# For a container in the place of a plain value. A validator may look one level into it, as for a fallback's name.
_PLAIN = _Shape(None, None, {})


@cache
def _shape_of_model(model: type[BaseModel]) -> _Shape:
    fields = model.model_fields
    shapes: dict[object, _Shape | None] = {
        field.alias or name: _shape(field.annotation, _max_length(field)) for name, field in fields.items()
    }
    required = sum(field.is_required() for field in fields.values())
    return _Shape(None, None, shapes, required)


def _shape(annotation: object, max_length: int | None = None) -> _Shape | None:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _shape(arguments[0], max_length or _max_length(*arguments[1:]))
    if origin in (list, tuple, set, frozenset, dict):
        return _Shape(max_length, _shape(arguments[1 if origin is dict else 0]), {})
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return _shape_of_model(annotation)
    return next(filter(None, (_shape(each, max_length) for each in arguments)), None)


def _max_length(*marks: object) -> int | None:
    found = (
        _max_length(*each.metadata) if isinstance(each, FieldInfo) else getattr(each, "max_length", None)
        for each in marks
    )
    return next(filter(None, found), None)
