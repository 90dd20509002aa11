"""A user's file as text, however an editor saved it: with a byte-order mark, in UTF-16, or with CRLF."""

import codecs
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from capbroker_schemas.errors import Code

STANDARD_INPUT = "-"

# Far above any real input. It keeps a wrong path, such as a video's, from filling the memory.
_MAX_BYTES = 8 * 2**20
# UTF-32 comes first, as its little-endian mark begins like that of UTF-16.
_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_MARK = "\ufeff"
_CANNOT = "cannot be read: "


class Unreadable(OSError):
    """What is wrong with a file, and on which line. The caller adds the file's name, to `str` or `strerror`."""

    def __init__(self, cause: str, line: int | None = None, code: Code = Code.INVALID_REQUEST) -> None:
        super().__init__(f"line {line}: {cause}" if line else cause)
        self.code = code
        self.strerror = str(self).removeprefix(_CANNOT)


def read_text(path: str | Path) -> str:
    """With `\\n` for each line ending. The string `-` is standard input."""
    return _decoded(_read_bytes(path), is_secret=False)


def read_secret(path: str | Path) -> str:
    """A token, a password or a key, without the blanks that end its lines. An error quotes nothing of it."""
    lines = _decoded(_read_bytes(path), is_secret=True).split("\n")
    return "\n".join(line.rstrip() for line in lines).strip()


@contextmanager
def clean_pem(path: Path) -> Iterator[str]:
    """A path from which OpenSSL can load these certificates or this key, for as long as the block lasts.

    OpenSSL reads only ASCII, and passes over a block in silence if its first line is indented.
    """
    data = _read_bytes(path)
    # Text between the blocks may be in any code page, and files that were joined have a mark each.
    text = data.decode(_encoding(data), errors="replace").replace(_MARK, "")
    clean = "".join(f"{line.strip()}\n" for line in _with_newlines(text).splitlines()).encode()
    if not clean.strip():
        raise Unreadable("it is empty")
    if clean == data and path.is_file():
        yield str(path)
    elif hasattr(os, "memfd_create"):  # So that no copy of a key reaches a disk.
        with open(os.memfd_create("pem"), "wb") as copy:
            copy.write(clean)
            copy.flush()
            yield f"/proc/self/fd/{copy.fileno()}"
    else:
        with TemporaryDirectory() as private:
            Path(private, "pem").write_bytes(clean)
            yield str(Path(private, "pem"))


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _read_bytes(path: str | Path) -> bytes:
    try:
        with open(0, "rb", closefd=False) if path == STANDARD_INPUT else open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise Unreadable(f"{_CANNOT}{error.strerror}") from None
    except ValueError:
        raise Unreadable(f"{_CANNOT}no file can have this name") from None
    if len(data) > _MAX_BYTES:
        raise Unreadable(f"is larger than {_MAX_BYTES // 2**20} MiB; is it the right file?", code=Code.TOO_LARGE)
    return data


def _decoded(data: bytes, is_secret: bool) -> str:
    encoding = _encoding(data)
    try:
        text = _with_newlines(data.decode(encoding).lstrip(_MARK))
    except UnicodeDecodeError as error:
        before = _with_newlines(data[: error.start].decode(encoding))
        what = "it" if is_secret else f"the byte 0x{data[error.start]:02x}"
        cause = f"{what} is not {encoding.upper()}; save the file as UTF-8"
        raise Unreadable(cause, line_at(before, len(before))) from None
    if "\0" in text:
        cause = "holds a zero byte, as when UTF-16 is appended to UTF-8; save the file as UTF-8"
        raise Unreadable(cause, line_at(text, text.index("\0")))
    return text


def _encoding(data: bytes) -> str:
    """By the byte-order mark. Without one, our files begin with ASCII, so its zero bytes tell."""
    for encoding in _ENCODINGS:
        if data.startswith(codecs.encode(_MARK, encoding)):
            return encoding
    return json.detect_encoding(data)


def _with_newlines(text: str) -> str:
    # A CRLF that was converted twice is still one line ending, and old DOS tools end a file with Ctrl-Z.
    return text.removesuffix("\x1a").replace("\r\r\n", "\r\n").replace("\r\n", "\n").replace("\r", "\n")
