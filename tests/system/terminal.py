"""A shell that a test types into, as the reader of a page would."""

import asyncio
import os
import re
import signal
from contextlib import suppress
from subprocess import PIPE

from tests.support.processes import environment
from tests.support.waiting import PATIENCE_S, eventually


class Terminal:
    """Runs bash in `directory`. A command that fails ends the shell, and so the test."""

    def __init__(self, directory, name, env=None):
        self._directory = directory
        self._output, self._errors = directory / f"{name}.out", directory / f"{name}.err"
        # The output is no terminal, so Python would hold it back. A make that runs the tests must not show through.
        self._env = environment({"PYTHONUNBUFFERED": "1", "MAKEFLAGS": "", "MAKELEVEL": "0", **(env or {})})
        self._seen = 0

    async def __aenter__(self):
        with self._output.open("wb") as output, self._errors.open("wb") as errors:
            self._shell = await asyncio.create_subprocess_exec(
                *("bash", "-e", "-o", "pipefail"),
                cwd=self._directory,
                env=self._env,
                stdin=PIPE,
                stdout=output,
                stderr=errors,
                start_new_session=True,
                preexec_fn=_heed_ctrl_c,
            )
        return self

    async def __aexit__(self, error_type, *_):
        try:
            if error_type is None:
                self._shell.stdin.close()
                assert await asyncio.wait_for(self._shell.wait(), PATIENCE_S) == 0, self._errors.read_text()
                assert self._unseen() == ""
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self._shell.pid, signal.SIGKILL)
            await self._shell.wait()

    def type(self, lines):
        self._shell.stdin.write(f"{lines}\n".encode())

    def press_ctrl_c(self):
        os.killpg(self._shell.pid, signal.SIGINT)

    async def shows(self, expected):
        """Wait until all new output is as expected, and return it. Spacing does not count, and `…` is any text."""
        pattern = re.compile(".+".join(map(re.escape, _squeezed(expected).split("…"))), re.DOTALL)

        def is_shown():
            return (text := self._unseen()).endswith("\n") and pattern.fullmatch(_squeezed(text)) and text

        with suppress(AssertionError):
            await eventually(lambda: is_shown() or self._shell.returncode is not None)
        shown = is_shown()
        assert shown, f"The page has:\n{expected}\nThe terminal has:\n{self._unseen()}\n{self._errors.read_text()}"
        self._seen += len(shown)
        return shown

    async def is_idle(self):
        """Wait for the prompt, and pass over what was printed before it."""
        self.type("echo PROMPT")
        await eventually(lambda: self._unseen().endswith("PROMPT\n") or self._shell.returncode is not None)
        await self.shows("…")

    def _unseen(self):
        return self._output.read_text("utf-8", "replace")[self._seen :]


def _squeezed(text):
    return "\n".join(" ".join(line.split()) for line in text.strip().splitlines())


def _heed_ctrl_c():
    """Tests that were started in the background have inherited a SIGINT that is ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
