"""How a command puts a question to the running services, and prints the answer."""

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from rich.console import RenderableType

from capbroker import Client, Code, Refusal, Verdict
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import fail, show, show_json
from capbroker_cli.output.wording import refusal
from capbroker_cli.running import run, until_stopped
from capbroker_schemas.decoding import explain

M = TypeVar("M", bound=BaseModel)
T = TypeVar("T")


def call(nats: str, ask: Callable[[Client], Awaitable[T]], *, retry: bool = False) -> T:
    """Without `retry` a missing Broker is reported at once, as someone at a keyboard expects."""

    async def connected() -> T:
        async with Client(nats, retry=retry) as client:
            return await ask(client)

    return run(until_stopped(connected()))


def print_answer(
    nats: str,
    as_json: bool,
    ask: Callable[[Client], Awaitable[M]],
    view: Callable[[M], RenderableType],
    *,
    retry: bool = False,
) -> None:
    with reporting(as_json):
        answer = call(nats, ask, retry=retry)
        error = answer.error if isinstance(answer, Verdict) else None
        if as_json:
            show_json(answer)
            raise SystemExit(1 if error else 0)
        if error:
            fail(refusal(error))
        show(view(answer))


def from_arguments(model: type[M], fields: dict[str, Any]) -> M:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise Refusal(Code.INVALID_REQUEST, explain(model, error)) from None


def pairs(arguments: list[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for argument in arguments:
        name, _, value = argument.partition("=")
        if not name or not value:
            raise Refusal(Code.INVALID_REQUEST, f"{argument!r}: write a name, '=' and a value, such as {example}")
        if name in found:
            raise Refusal(Code.INVALID_REQUEST, f"{name!r} is given twice; keep one")
        found[name] = value
    return found
