"""A real file system that can be filled: a tmpfs, in a mount namespace that ends with this process. Needs Linux."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Self

_CLONE_NEWNS, _CLONE_NEWUSER = 0x20000, 0x10000000
_MS_REC, _MS_PRIVATE = 0x4000, 0x40000
_MNT_DETACH = 2


def enter_own_namespace() -> None:
    """Call it before any thread is started. It raises OSError where the machine does not allow a mount."""
    if sys.platform != "linux":
        raise OSError("mount namespaces need Linux")
    user, group = os.geteuid(), os.getegid()
    _call("unshare", _CLONE_NEWNS | (_CLONE_NEWUSER if user else 0))
    if user:
        for name, text in ("setgroups", "deny"), ("uid_map", f"{user} {user} 1"), ("gid_map", f"{group} {group} 1"):
            Path("/proc/self", name).write_text(text)
    # Otherwise a mount would show in the machine's own namespace too.
    _call("mount", None, b"/", None, ctypes.c_ulong(_MS_REC | _MS_PRIVATE), None)


class SmallDisk:
    """Mounted inside `with`, which must follow `enter_own_namespace`."""

    def __init__(self, path: Path, megabytes: int) -> None:
        self.path = path
        self._options = f"size={megabytes}m".encode()
        self._ballast = path / "ballast"

    def __enter__(self) -> Self:
        self.path.mkdir()
        _call("mount", b"tmpfs", bytes(self.path), b"tmpfs", ctypes.c_ulong(0), self._options)
        return self

    def __exit__(self, *error: object) -> None:
        _call("umount2", bytes(self.path), _MNT_DETACH)

    def fill(self) -> None:
        """Take all the room that is left now."""
        with self._ballast.open("ab") as ballast:
            while free := (found := os.statvfs(self.path)).f_bavail * found.f_frsize:
                with suppress(OSError):  # Another writer has taken some meanwhile.
                    os.posix_fallocate(ballast.fileno(), self._ballast.stat().st_size, free)

    def make_room(self) -> None:
        self._ballast.unlink()


def _call(function: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(f"{function} was refused: {os.strerror(ctypes.get_errno())}")
