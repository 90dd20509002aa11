"""`backup`, `restore` and `move` work on a store itself. They load the services' code only when they are run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument

from capbroker.nats.connection import CannotStart
from capbroker.nats.context import without_secrets
from capbroker.printable import printable
from capbroker_cli.output.terminal import fail
from capbroker_cli.running import Stopped, run, until_stopped

Stored = Annotated[str, Argument(metavar="STORE", help="A service's SQLite file, or the data folder of `up`.")]


def backup(
    store: Stored, target: Annotated[str, Argument(metavar="BACKUP", help="The file or folder to create.")]
) -> None:
    """Copy a SQLite store, or the stores of `up`, while they are in use."""
    from capbroker_cli.stores import backups

    with _failing_in_one_line():
        backups.back_up(_path(store), _path(target))
    print(printable(f"Backed up {store} to {target}"))


def restore(
    source: Annotated[str, Argument(metavar="BACKUP", help="What `capbroker backup` made.")], store: Stored
) -> None:
    """Put a backup in the place of a stopped store, which is kept beside it."""
    from capbroker_cli.stores import backups

    with _failing_in_one_line():
        replaced = backups.restore(_path(source), _path(store))
    print(printable(f"Restored {store} from {source}. Start it on the same NATS, and it catches up."))
    for kept in replaced:
        print(printable(f"The store that it replaces is kept as {kept}"))


def move(store: Stored, url: Annotated[str, Argument(metavar="URL", help="postgresql://user@host/database")]) -> None:
    """Move a stopped SQLite store, or the stores of `up`, to PostgreSQL."""
    from capbroker_cli.stores.moving import move_stores

    with _failing_in_one_line():
        moved = run(until_stopped(move_stores(_path(store), url)))
    for path, rows in moved.items():
        print(printable(f"Moved {path}: {rows:,} rows, read back and compared. The file stays, as a backup."))
    print("From now on, start with that URL as --store.")


def _path(location: str) -> Path:
    path = location.removeprefix("sqlite:///")
    if "://" in path or not path:
        raise CannotStart(f"{without_secrets(location)!r} is no file's path; for PostgreSQL use pg_dump and pg_restore")
    return Path(path).expanduser().resolve()


@contextmanager
def _failing_in_one_line() -> Iterator[None]:
    try:
        yield
    except (CannotStart, OSError) as error:
        fail(str(error))
    except Stopped as stopped:
        raise SystemExit(stopped.exit_code) from None
