"""How much a file may hold. Each limit is far above any real input, and is checked before the work that it bounds."""

from capbroker.text import Unreadable
from capbroker_schemas.errors import Code
from capbroker_schemas.limits import MAX_KEY_CHARS

# Far below what would overflow a stack.
MAX_DEPTH = 32
MAX_LINES = 400_000
MAX_JSON_VALUES = 200_000
# YAML and TOML take several times as long to read as JSON.
MAX_YAML_VALUES = 60_000
MAX_YAML_CHARS = 8 * 2**20
MAX_TOML_VALUES = 40_000
MAX_TOML_CHARS = 2**20
# The time to read a dotted key grows with the square of its parts.
MAX_KEY_PARTS = 12


def check_count(count: int, limit: int, what: str, line: int | None = None) -> None:
    if count > limit:
        raise Unreadable(f"holds more than {limit} {what}", line, Code.TOO_LARGE)


def check_depth(depth: int, line: int) -> None:
    if depth > MAX_DEPTH:
        raise Unreadable("is nested too deeply", line)


def check_key(key: str, line: int) -> None:
    check_count(len(key), MAX_KEY_CHARS, "characters in one key", line)
