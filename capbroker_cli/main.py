"""The entry point of the `capbroker` command."""

import gc
import os
import signal
import sys

_SERVICES = ("up", "broker", "adapter", "vda5050")


def main() -> None:
    # Importing takes a while, and a signal that comes meanwhile deserves the same exit as a later one.
    signal.signal(signal.SIGINT, _leave)
    signal.signal(signal.SIGTERM, _leave)
    _fill_closed_streams()
    gc.set_threshold(20_000)  # Importing, and loading a large store, make many objects and no garbage.
    from capbroker_cli.app import app

    app(prog_name="capbroker")


def _fill_closed_streams() -> None:
    """Some supervisors close standard input. libuv would be handed its descriptor, and abort on closing it."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


def _leave(number: int, frame: object) -> None:
    """In force only while no event loop runs, so there is nothing to stop."""
    os._exit(0 if sys.argv[1:] and sys.argv[1] in _SERVICES else 128 + number)
