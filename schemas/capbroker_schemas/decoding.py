"""From bytes to a model, or to a refusal that names the field and the fix."""

from collections.abc import Callable, Iterator
from difflib import get_close_matches
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails, from_json, to_json

from capbroker_schemas.errors import Code
from capbroker_schemas.fields import NO_CONTROLS, TOKEN, Request
from capbroker_schemas.limits import MAX_BODY_BYTES, MAX_ENTRIES, MAX_FAULTS, MAX_VALUES
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.sizes import Container, Location, TooLarge, check_entries, has_more_values

M = TypeVar("M", bound=BaseModel)

_SHORT_BYTES = 8192
_PROBLEMS_SHOWN = 5
_PATTERNS = {
    NO_CONTROLS: "must not hold control characters",
    f"^{TOKEN}$": "must be 1 to 64 letters, digits, '_' or '-'",
    r"^\+[1-9][0-9]{4,14}$": "must be '+' and 5 to 15 digits, such as +491701234567",
}


def decode(model: type[M], body: bytes) -> M:
    """Read a message body. An empty one means `{}`."""
    check_size(body)
    return decode_unbounded(model, body)


def decode_unbounded(model: type[M], body: bytes, max_values: int = MAX_VALUES) -> M:
    """Read what a service sent, which may be larger than a request, and newer than this release."""
    # A short body costs little however wrong it is, so its entries are counted only once it has failed.
    is_short = len(body) <= _SHORT_BYTES
    if not is_short:
        body = _counted(model, body, max_values)
    try:
        # A device inside a policy command is a request's model too, but there an unknown field is no typo.
        lenient = not issubclass(model, Request) and model.model_config.get("extra") is None
        return model.model_validate_json(body if body.strip() else b"{}", extra="ignore" if lenient else None)
    except ValidationError as error:
        if is_short:
            _counted(model, body, max_values)
        # To quote a value, pydantic copies the whole object for each field that it lacks.
        raise Refusal(Code.INVALID_REQUEST, explain(model, error, values=is_short)) from None


def check_size(body: bytes) -> None:
    if len(body) > MAX_BODY_BYTES:
        raise Refusal(Code.TOO_LARGE, f"body: is {len(body)} bytes; send at most {MAX_BODY_BYTES} (256 KiB)")


def check_document(
    model: type[BaseModel],
    document: object,
    max_entries: int = MAX_ENTRIES,
    max_values: int = MAX_VALUES,
    *,
    whole: str = "body",
    where: Callable[[Location], str] = lambda location: "",
) -> list[Container]:
    """Refuse plain data that has more entries than the model takes, whatever they hold. Returns its unread parts."""
    try:
        return check_entries(model, document, max_entries, max_values)
    except TooLarge as excess:
        message = f"{where(excess.location)}{_path(excess.location) or whole}: {excess.advice}"
        raise Refusal(Code.TOO_LARGE, message) from None


def code_of(error: ValidationError) -> Code:
    problems = error.errors(include_input=False) if error.error_count() <= MAX_FAULTS else ()
    return Code.TOO_LARGE if any(each["type"] == "too_long" for each in problems) else Code.INVALID_REQUEST


def explain(
    model: type[BaseModel],
    error: ValidationError,
    *,
    whole: str = "body",
    values: bool = True,
    where: Callable[[Location], str] = lambda location: "",
) -> str:
    """One line for all of the problems. Without `values` it quotes no input, which may be a secret.

    `where` gives what goes before a field's name, such as its line in a file.
    """
    if error.error_count() > MAX_FAULTS:
        return f"{whole}: has {error.error_count()} faults, too many to list; try a part of it first"
    problems = error.errors(include_url=False, include_input=values)
    # A misspelt field also counts as a missing one, and the misspelling is what to fix.
    problems.sort(key=lambda problem: problem["type"] != "extra_forbidden")
    lines = [
        f"{where(each['loc'])}{_path(each['loc']) or whole}: {_advice(model, each, values)}"
        for each in problems[:_PROBLEMS_SHOWN]
    ]
    if len(problems) > _PROBLEMS_SHOWN:
        lines.append(f"and {len(problems) - _PROBLEMS_SHOWN} more")
    return "; ".join(lines)


def _counted(model: type[BaseModel], body: bytes, max_values: int) -> bytes:
    """The body as it was counted: without the earlier values of a repeated key, and with its unread parts emptied."""
    is_too_large = has_more_values(body, max_values)
    try:
        # Of one that is too large, the beginning is enough to name the field.
        document = from_json(body[: _SHORT_BYTES * 4], allow_partial=True) if is_too_large else from_json(body)
    except ValueError:
        if not is_too_large:
            return body  # The model's own reading says what is wrong with it.
        document = None
    for part in check_document(model, document, max_values=max_values):
        part.clear()  # Pydantic would copy it again for each fault beside it.
    if is_too_large:
        raise Refusal(Code.TOO_LARGE, f"body: holds more than {max_values} values; send fewer")
    return to_json(document)


def _path(location: Location) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{repr(part[:64])[1:-1]}" for part in location)
    return "".join(parts).removeprefix(".")


def _advice(model: type[BaseModel], problem: ErrorDetails, values: bool) -> str:
    context = problem.get("ctx", {})
    match problem["type"]:
        case "json_invalid":
            return f"is not JSON ({context['error']}); send one JSON object in UTF-8"
        case "missing":
            return "is required; add it"
        case "too_long":
            return f"has too many entries; send at most {context['max_length']}"
        case "extra_forbidden":
            known = _fields_at(model, problem["loc"][:-1])
            if close := get_close_matches(str(problem["loc"][-1])[:64], known, n=1):
                return f"unknown field; did you mean {close[0]!r}?"
            return f"unknown field; remove it (known here: {', '.join(known) or 'none'})"
        case "model_type" | "dict_type":  # For a file, pydantic would speak of dictionaries, instances and tuples.
            advice = "must be an object"
        case "tuple_type" | "list_type":
            advice = "must be a valid array"
        case "string_pattern_mismatch" if context["pattern"] in _PATTERNS:
            advice = _PATTERNS[context["pattern"]]
        case _:
            advice = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    quotable = values and not isinstance(problem["input"], dict | list | tuple)
    return f"{advice} (got {repr(problem['input'])[:64]})" if quotable else advice


def _fields_at(model: type[BaseModel], location: Location) -> list[str]:
    is_key = False
    for part in location:
        if isinstance(part, str) and not is_key and (field := model.model_fields.get(part)):
            model = next(_models_in(field.annotation), model)
            is_key = get_args(field.annotation)[1:] == (model,)  # In a table of models, a free name comes next.
        else:
            is_key = False
    return list(model.model_fields)


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
