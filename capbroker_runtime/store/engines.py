"""Which engine a store's location names."""

from capbroker_runtime.store.database import Database, Schema


def is_postgres(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://"))


def database_at(location: str, schema: Schema) -> Database:
    """Not yet open. Only the engine that is named gets loaded."""
    if is_postgres(location):
        from capbroker_runtime.store.postgres import Postgres

        return Postgres(location, schema)
    from capbroker_runtime.store.sqlite import Sqlite

    return Sqlite(location, schema)
