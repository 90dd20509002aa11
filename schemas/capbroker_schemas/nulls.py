"""`null` means absent, since that is how much generated code writes a field that has no value.

The nulls are found from the errors that they cause, so a message without such a null pays nothing for the rule.
"""

from collections.abc import Callable, Iterable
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


def _without(nulls: Iterable[Location], value: Any) -> object:
    """A copy that lacks these nulls. Only the containers on the way to a null are copied."""
    copies: dict[Location, Any] = {}

    def copy_at(location: Location) -> Any:
        if location not in copies:
            original = copy_at(location[:-1])[location[-1]] if location else value
            copies[location] = list(original) if isinstance(original, (list, tuple)) else dict(original)
            if location:
                copies[location[:-1]][location[-1]] = copies[location]
        return copies[location]

    for location in filter(None, nulls):
        del copy_at(location[:-1])[location[-1]]
    return copies.get((), value)
