"""Measures the shipped stack, and says which targets it meets."""

import argparse
import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable
from dataclasses import fields

import uvloop

from benchmarks.comparison import compare
from benchmarks.options import Options
from benchmarks.report import Findings, table

PARTS: dict[str, Callable[[Options], Awaitable[Findings]]] = {"compare": compare}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    for option in fields(Options):
        meaning = f"{option.metadata['help']} ({option.default})"
        flag = f"--{option.name.replace('_', '-')}"
        parser.add_argument(flag, type=type(option.default), default=option.default, help=meaning)
    arguments = vars(parser.parse_args())
    uvloop.run(_run(arguments.pop("parts") or list(PARTS), Options(**arguments)))
    return 0


async def _run(parts: list[str], options: Options) -> None:
    task = asyncio.current_task()
    assert task is not None
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    for part in parts:
        findings = await PARTS[part](options)
        targets = table(["Target", "Measured", "Must", "Aim"], (target.row for target in findings.targets))
        print("", *findings.tables.values(), targets, sep="\n\n")


if __name__ == "__main__":
    sys.exit(main())
