"""Writing to a terminal. Much of the text comes from other programs, so none of it may act as markup or an escape."""

import io
import json
import sys
from typing import NoReturn

from pydantic import BaseModel
from rich.console import Console, RenderableType
from rich.text import Text

from capbroker.printable import printable


class Screen(Console):
    def __init__(self, *, stderr: bool = False) -> None:
        super().__init__(stderr=stderr, markup=False, emoji=False, highlight=False)
        if isinstance(self.file, io.TextIOWrapper):
            self.file.reconfigure(errors="backslashreplace")

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # Rich would exit with 1, which here means a refusal.


def show(view: RenderableType) -> None:
    screen = Screen()
    if not screen.is_terminal:
        screen.width = 10_000  # In a pipe or a file, a row stays on one line.
    screen.print(view, soft_wrap=isinstance(view, Text))


def show_json(model: BaseModel) -> None:
    """One line of ASCII, which is safe in any terminal and any encoding."""
    print(json.dumps(model.model_dump(mode="json")), flush=True)


def plain(value: object, style: str = "") -> Text:
    return Text(printable(str(value)), style, overflow="fold")


def fail(message: str) -> NoReturn:
    print(f"capbroker: {printable(message)}", file=sys.stderr)
    raise SystemExit(1)
