"""Copies of SQLite stores: taken while a service runs, and put back while it does not."""

import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock, Timeout

from broker.store import store_format as broker_format
from capbroker.nats.connection import CannotStart
from capbroker_runtime.store.database import Schema
from na_adapter.store import store_format as adapter_format

# In the order of their copying. The Broker can repair an adapter that is behind it, but only reports one ahead.
_IN_DATA_FOLDER = {"adapter.db": adapter_format.SCHEMA, "broker.db": broker_format.SCHEMA}
_SIDE_FILES = ("-wal", "-shm", "-journal")


def back_up(source: Path, target: Path) -> None:
    """`source` is a store, or the data folder of `capbroker up`. `target` appears whole or not at all."""
    stores_in(source)
    if os.path.lexists(target):
        raise CannotStart(f"{target} exists, and a backup overwrites nothing; give a new name")
    with _draft(source, target) as draft:
        try:
            os.link(draft, target)  # Unlike a rename, this cannot replace a file that has appeared meanwhile.
        except FileExistsError:
            raise
        except OSError:  # A folder, or a file system without links.
            draft.rename(target)
        _sync(target.parent)


def restore(backup: Path, target: Path) -> list[Path]:
    """Put a backup in the place of a stopped store or data folder. Returns where the replaced stores are kept."""
    stores_in(backup)
    if target.exists() and target.is_dir() != backup.is_dir():
        kind = "a data folder" if backup.is_dir() else "one store's file"
        raise CannotStart(f"{backup} is the backup of {kind}, and {target} is not such a one")
    if target.exists() and target.samefile(backup):
        raise CannotStart(f"{target} is the backup itself; name the store that it is to replace")
    stores = _stores(backup, target)
    with ExitStack() as resources:
        for source, store in stores:
            _check_same_service(source, store)
            _check_direction(source, store)
            resources.enter_context(stopped(store))
        drafts = {store: resources.enter_context(_draft(source, store)) for source, store in stores}
        return [kept for store, draft in drafts.items() if (kept := _replace(store, draft))]


def stores_in(source: Path) -> dict[Path, Schema]:
    """A store, or both of a data folder. Anything else is refused."""
    return {store: _schema_of(store) for store, _ in _stores(source, source)}


def _schema_of(store: Path) -> Schema:
    """Which service a store belongs to."""
    if not store.is_file():
        raise CannotStart(f"there is no store at {store}")
    try:
        with closing(_connect(store)) as connection:
            [(application_id,)] = connection.execute("PRAGMA application_id")
    except sqlite3.Error as error:
        raise CannotStart(f"cannot read {store}: {error}") from None
    for schema in _IN_DATA_FOLDER.values():
        if schema.application_id == application_id:
            return schema
    raise CannotStart(f"{store} is not a store of the Broker or the adapter")


@contextmanager
def stopped(store: Path) -> Iterator[None]:
    """Holds the lock that a service takes, so none runs on the store and none can start."""
    try:
        with FileLock(f"{store}.lock", timeout=1):
            yield
    except Timeout:
        raise CannotStart(f"the store {store} is in use; stop its service first") from None


def _stores(source: Path, target: Path) -> list[tuple[Path, Path]]:
    return [(source / name, target / name) for name in _IN_DATA_FOLDER] if source.is_dir() else [(source, target)]


def _check_same_service(backup: Path, store: Path) -> None:
    try:
        found = _schema_of(store)
    except CannotStart:
        return  # It is lost or damaged, which is what a backup is for.
    if found is not (wanted := _schema_of(backup)):
        raise CannotStart(f"{backup} is a store of the {wanted.owner}, and {store} is one of the {found.owner}")


def _check_direction(backup: Path, store: Path) -> None:
    """`backup` takes the same two paths the other way round. Only a store that was in service has a lock file."""
    if Path(f"{backup}.lock").exists() and store.exists() and not Path(f"{store}.lock").exists():
        raise CannotStart(
            f"{backup} looks like a service's store, and {store} like a backup; name the backup first, "
            f"or move {store} away if you do mean to replace it"
        )


@contextmanager
def _draft(source: Path, target: Path) -> Iterator[Path]:
    """A copy that is checked and on disk, under a hidden name beside `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=f".{target.name}.unfinished-", dir=target.parent) as folder:
        draft = Path(folder) / target.name
        for store, copy in _stores(source, draft):
            copy.parent.mkdir(exist_ok=True)
            copy_store(store, copy)
            _sync(copy.parent)
        yield draft


def copy_store(store: Path, copy: Path) -> None:
    try:
        # One read transaction: it sees a single moment, and holds up no commit.
        with closing(_connect(store)) as connection:
            connection.execute("VACUUM INTO ?", [str(copy)])
        with closing(_connect(copy)) as connection:
            [(verdict,)] = connection.execute("PRAGMA integrity_check(1)")
    except sqlite3.Error as error:
        raise CannotStart(f"cannot copy {store}: {error}") from None
    if verdict != "ok":
        raise CannotStart(f"{store} is damaged: {verdict}")
    copy.chmod(store.stat().st_mode & 0o666 | 0o600)
    _sync(copy)


def _replace(store: Path, draft: Path) -> Path | None:
    """The write-ahead log goes aside with its store. SQLite would apply it to the new one, and so corrupt that."""
    kept = store.with_name(f"{store.name}.replaced-{time.time_ns() // 10**6}")
    if existed := store.exists():
        shutil.copymode(store, draft)
    if os.name == "posix":
        owner = (store if existed else store.parent).stat()
        with suppress(PermissionError):  # Root may restore for the service's own user.
            os.chown(draft, owner.st_uid, owner.st_gid)
    for suffix in ("", *_SIDE_FILES):
        with suppress(FileNotFoundError):
            os.rename(f"{store}{suffix}", f"{kept}{suffix}")
    draft.rename(store)
    _sync(store.parent)
    return kept if existed else None


def _connect(store: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{store.absolute().as_uri()}?mode=rw", uri=True)


def _sync(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
