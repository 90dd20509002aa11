"""Runs iproute2's `tc`, and turns its complaints into errors that name the remedy."""

import asyncio
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from subprocess import PIPE

from capbroker.nats.connection import CannotStart
from na_adapter.drivers.linux_htb import HANDLE, Tree
from na_adapter.rules.session import Refused, Unavailable

_NO_RIGHT = (
    "the adapter may not change queueing; run it as root, or give it CAP_NET_ADMIN"
    " (systemd: AmbientCapabilities=CAP_NET_ADMIN)"
)
_REMEDIES = {
    "Operation not permitted": _NO_RIGHT,
    "qdisc kind is unknown": "the kernel has no HTB; run `modprobe sch_htb`, or use a kernel with CONFIG_NET_SCH_HTB",
    "classifier not found": "the kernel has no u32; run `modprobe cls_u32`, or use a kernel with CONFIG_NET_CLS_U32",
}


def find_program(name: str) -> str | None:
    """Also where only root's PATH leads."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")


class _NoInterface(Unavailable):
    pass


class Tc:
    def __init__(self, timeout_s: float) -> None:
        if not (program := find_program("tc")):
            raise CannotStart("the driver 'linux' needs the program `tc`; install iproute2, on Linux")
        self._program = program
        self._timeout_s = timeout_s

    async def read(self, interface: str) -> Tree:
        try:
            return Tree.parse(interface, await self.run(Tree.questions(interface)))
        except _NoInterface:
            return Tree(interface, f"there is no interface {interface}; create it, or name one that `ip link` lists")

    async def require_right(self, interface: str) -> None:
        """The kernel looks at the right first, and then finds no such class to change."""
        with suppress(Refused):
            await self.run([f"class change dev {interface} classid {HANDLE}ffff"])

    async def try_kernel(self) -> bool:
        """Build a tree in a network namespace that ends with the call. False where none may be made."""
        if not (unshare := find_program("unshare")):
            return False
        apart = [unshare, "--user", "--map-root-user", "--net"]
        if (await _run([*apart, "true"], "", self._timeout_s))[0]:
            return False
        await self.run([*Tree("lo").trunk_commands(10**6), "qdisc del dev lo root"], apart)
        return True

    async def run(self, commands: Sequence[str], under: Sequence[str] = ()) -> str:
        """Stops at the first command that fails."""
        script = "".join(f"{each}\n" for each in commands)
        status, shown, complaint = await _run([*under, self._program, "-batch", "-"], script, self._timeout_s)
        if status == 0:
            return shown
        said, is_final, _ = " ".join(complaint.split()).partition(" Command failed")
        if "Cannot find device" in said:
            raise _NoInterface(f"tc: {said}")
        for symptom, remedy in _REMEDIES.items():
            if symptom in said:
                raise Unavailable(remedy)
        if is_final:
            raise Refused(f"the kernel refused: {said}")
        raise Unavailable(f"tc ended with status {status}: {said}")


async def _run(command: list[str], script: str, timeout_s: float) -> tuple[int | None, str, str]:
    try:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=os.environ | {"LC_ALL": "C"}
        )
    except OSError as error:
        raise Unavailable(f"cannot run {command[0]}: {error.strerror}") from None
    try:
        async with asyncio.timeout(timeout_s):
            shown, complaint = await process.communicate(script.encode() or None)
    except TimeoutError:
        raise Unavailable(f"tc did not end in {timeout_s:g} s") from None
    finally:
        if process.returncode is None:  # Or its commands might land after later ones.
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    return process.returncode, shown.decode(errors="replace"), complaint.decode(errors="replace")
