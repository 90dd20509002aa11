"""`null` means absent, since that is how much generated code writes a field that has no value.

The nulls are found from the errors that they cause, so a message without such a null pays nothing for the rule.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

T = TypeVar("T")
Location = tuple[int | str, ...]


def refused_nulls(error: ValidationError) -> set[Location]:
    """Where a field or an entry is null and may not be. An unknown field stays a typo, whatever its value."""
    return {each["loc"] for each in error.errors() if each["input"] is None and each["type"] != "extra_forbidden"}


def read_without(nulls: set[Location], value: object, validate: Callable[[Any], T]) -> T:
    try:
        return validate(_without(nulls, value))
    except ValidationError as error:
        # To call such a field missing would puzzle whoever can see it in the message.
        if not (required := nulls & {each["loc"] for each in error.errors() if each["type"] == "missing"}):
            raise
    return validate(_without(nulls - required, value))


def _without(nulls: Iterable[Location], value: object) -> object:
    """A copy that lacks these nulls. An array keeps its own, as it has no way to leave an item absent."""
    inside: dict[int | str, list[Location]] = defaultdict(list)
    for location in filter(None, nulls):
        inside[location[0]].append(location[1:])
    if inside and isinstance(value, Mapping):
        return {key: _without(inside[key], item) for key, item in value.items() if item is not None or not inside[key]}
    if inside and isinstance(value, list | tuple):
        return [_without(inside[index], item) for index, item in enumerate(value)]
    return value
