"""How a command that ends by itself does so: its refusals, its signals, a closed pipe, and its exit status."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from capbroker import Refusal, Verdict
from capbroker_cli.output import wording
from capbroker_cli.output.terminal import fail, show_json
from capbroker_cli.running import Stopped

_CLOSED_PIPE = 141  # What a shell reports for a program that SIGPIPE has ended.


@contextmanager
def reporting(as_json: bool = False) -> Iterator[None]:
    """A fault found here, such as a bad file, is reported in the same shape as one that the Broker finds."""
    try:
        try:
            yield
        except Refusal as refusal:
            if not as_json:
                fail(wording.refusal(refusal.error))
            message = refusal.message.encode(errors="backslashreplace").decode()  # A file's name may not be UTF-8.
            error = refusal.error.model_copy(update={"message": message})
            show_json(Verdict(ok=False, error=error, commitment=refusal.commitment))
            raise SystemExit(1) from None
    except Stopped as stopped:
        raise SystemExit(stopped.exit_code) from None
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Else Python's last flush would complain.
        raise SystemExit(_CLOSED_PIPE) from None
