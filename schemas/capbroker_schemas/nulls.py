"""`null` means absent, since that is how much generated code writes a field that has no value.

The nulls are found from the errors that they cause, so a message without such a null pays nothing for the rule.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from operator import getitem
from typing import Any, TypeVar

from pydantic import ValidationError

from capbroker_schemas.limits import MAX_FAULTS

T = TypeVar("T")
Location = tuple[int | str, ...]

# Each costs time, and so does each other fault of a message that is read twice.
_MAX_NULLS = 8192


def refused_nulls(error: ValidationError, value: object) -> set[Location]:
    """Where a field or an entry is null and may not be. An unknown field stays a typo, whatever its value."""
    # With its input, each error would copy the object that it is in.
    problems = error.errors(include_url=False, include_input=False) if error.error_count() <= _MAX_NULLS else ()
    nulls = {each["loc"] for each in problems if each["type"] != "extra_forbidden" and _is_null(value, each["loc"])}
    return nulls if len(problems) - len(nulls) <= MAX_FAULTS else set()


def read_without(nulls: set[Location], value: object, validate: Callable[[Any], T]) -> T:
    try:
        return validate(_without(nulls, value))
    except ValidationError as error:
        # To call such a field missing would puzzle whoever can see it in the message.
        problems = error.errors(include_url=False, include_input=False) if error.error_count() <= MAX_FAULTS else ()
        if not (required := nulls & {each["loc"] for each in problems if each["type"] == "missing"}):
            raise
    return validate(_without(nulls - required, value))


def _is_null(value: Any, location: Location) -> bool:
    """An array's item does not count, as it cannot be absent."""
    try:
        return not (location and isinstance(location[-1], int)) and reduce(getitem, location, value) is None
    except (LookupError, TypeError):
        return False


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
