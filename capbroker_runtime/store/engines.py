"""Which engine a store's location names."""

from capbroker.database import Database, Schema


def is_postgres(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://"))


def database_at(location: str, schema: Schema) -> Database:
    """Not yet open. Only the engine that is named gets loaded."""
    if is_postgres(location):
        from capbroker.postgres import Postgres

        return Postgres(location, schema)
    from capbroker.sqlite import Sqlite

    return Sqlite(location, schema)
