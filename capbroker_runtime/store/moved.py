"""A SQLite store that was moved to PostgreSQL stays as a backup. A file beside it keeps it from being started."""

from pathlib import Path

from capbroker.nats.connection import CannotStart


def moved_mark(store: Path) -> Path:
    """It holds the URL of the new store."""
    return Path(f"{store}.moved")


def refuse_if_moved(store: Path) -> None:
    if (mark := moved_mark(store)).exists():
        raise CannotStart(
            f"the store {store} was moved to {mark.read_text(errors='replace').strip()}; use that."
            f" To go back to this file, as to a backup, remove {mark}"
        )
