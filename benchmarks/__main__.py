"""Measures the shipped stack, says which targets it meets, and brings docs/internals/performance.md up to date."""

import argparse
import asyncio
import math
import signal
import sys
import traceback
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path

import uvloop

from benchmarks.comparison import SYSTEMS, compare
from benchmarks.delays import delays
from benchmarks.disk import disk
from benchmarks.drop import drop
from benchmarks.elastic import elastic
from benchmarks.halving import halving
from benchmarks.isolation import has_moved, move_into_namespace
from benchmarks.options import Options
from benchmarks.overload import overload
from benchmarks.page import updated
from benchmarks.peers.systems import PEERS
from benchmarks.report import TARGETS_HEADER, Findings, Target, progress, table
from benchmarks.scale import scale
from benchmarks.soak import idle, soak
from benchmarks.systems import ROOT

PARTS: dict[str, Callable[[Options], Awaitable[Findings]]] = {
    part.__name__: part for part in (compare, scale, disk, drop, halving, elastic, delays, overload, idle, soak)
}
_PAGE = ROOT / "docs/internals/performance.md"


def main() -> int:
    parts, options, page = _parse()
    if "compare" in parts and not has_moved():
        for name in PEERS.keys() & options.systems.split(","):
            PEERS[name].install()
    move_into_namespace()
    try:
        return uvloop.run(_run(parts, options, page))
    except (KeyboardInterrupt, asyncio.CancelledError):
        return 130


def _parse() -> tuple[list[str], Options, Path | None]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    for option in fields(Options):
        kind, meaning = type(option.default), f"{option.metadata['help']} ({option.default})"
        read = str if kind is str else partial(_positive, kind)
        parser.add_argument(Options.flag(option.name), type=read, default=option.default, metavar="X", help=meaning)
    parser.add_argument(
        "--page", type=Path, help="the page to rewrite; by default the manual's, but none if any size is changed"
    )
    arguments = vars(parser.parse_args())
    parts, page = arguments.pop("parts") or list(PARTS), arguments.pop("page")
    options = Options(**arguments)
    for kind_name, given, known in (("part", parts, PARTS), ("system", options.systems.split(","), SYSTEMS)):
        if unknown := set(given) - set(known):
            parser.error(f"{unknown.pop()!r} is no {kind_name}; choose among {', '.join(known)}")
    if page and not page.is_file():
        parser.error(f"--page: {page} is no file")
    return parts, options, page or (None if options.as_flags() else _PAGE)


def _positive(kind: type, text: str) -> object:
    with suppress(ValueError):
        if 0 < (number := kind(text)) < math.inf:
            return number
    raise argparse.ArgumentTypeError(f"must be a {'whole ' * (kind is int)}number above 0")


async def _run(parts: list[str], options: Options, page: Path | None) -> int:
    """Fails if a part does. A missed target is a finding, not a failure."""
    task = asyncio.current_task()
    assert task is not None
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)  # So that no process is left behind.
    targets: list[Target] = []
    failed = []
    for part in parts:
        progress(f"Running {part}")
        try:
            findings = await PARTS[part](options)
        except Exception:
            traceback.print_exc()
            failed.append(part)
            continue
        targets += findings.targets
        for name, text in findings.tables.items():
            print(f"\n{name}\n{text}\n", flush=True)
        if page:
            page.write_text(updated(page.read_text("utf-8"), part, options.as_flags(), findings), "utf-8")
    print(table(TARGETS_HEADER, (target.row for target in targets)), *(f"FAILED: {each}" for each in failed), sep="\n")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
