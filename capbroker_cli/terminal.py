"""Writing to a terminal. Much of the text comes from other programs, so none of it may act as markup or an escape."""

import sys
from typing import NoReturn

from rich.console import Console


def printable(text: str) -> str:
    """One line, with each control character spelt out."""
    return text if text.isprintable() else "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def fail(message: str) -> NoReturn:
    print(f"capbroker: {printable(message)}", file=sys.stderr)
    raise SystemExit(1)
