"""Has PostgreSQL itself note who commits what under whose lease. It relies on none of the services' own checks.

Each process logs in under a role of its own, and triggers compare that with the role that last took the lease.
"""

from secrets import token_hex
from urllib.parse import urlsplit

import asyncpg

from broker.store import store_format as broker_format
from capbroker_runtime.store.postgres import Postgres
from evaluation.rig.postgres_server import fetch
from na_adapter.store import store_format as adapter_format

# The tables that an owner writes to, and the column of each that names the lease.
_WATCHED = {
    "capbroker_broker.commitments": "part",
    "capbroker_broker.outbox": "lease",
    "capbroker_adapter.bookings": "domain",
    "capbroker_adapter.outbox": "lease",
}
_NOTES = """
CREATE TABLE public.holders (service TEXT, lease TEXT, holder TEXT, PRIMARY KEY (service, lease));
CREATE TABLE public.writes (service TEXT, lease TEXT, writer TEXT, holder TEXT);
CREATE FUNCTION public.note_holder() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO public.holders VALUES (TG_TABLE_SCHEMA, NEW.name, CASE WHEN NEW.owner IS NOT NULL THEN session_user END)
    ON CONFLICT (service, lease) DO UPDATE SET holder = excluded.holder;
    RETURN NULL;
END $$;
CREATE FUNCTION public.note_write() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO public.writes SELECT service, lease, session_user, holder FROM public.holders
    WHERE service = TG_TABLE_SCHEMA AND lease = to_jsonb(NEW) ->> TG_ARGV[0];
    RETURN NULL;
END $$;
CREATE TRIGGER note AFTER UPDATE OF owner ON capbroker_broker.leases
FOR EACH ROW EXECUTE FUNCTION public.note_holder();
CREATE TRIGGER note AFTER UPDATE OF owner ON capbroker_adapter.leases
FOR EACH ROW EXECUTE FUNCTION public.note_holder();
"""


class Witness:
    def __init__(self, url: str) -> None:
        self.url = url

    async def install(self) -> None:
        for schema in (broker_format.SCHEMA, adapter_format.SCHEMA):
            store = Postgres(self.url, schema)
            await store.open()
            await store.close()
        at_commit = [
            f"CREATE CONSTRAINT TRIGGER note AFTER INSERT OR UPDATE ON {table} INITIALLY DEFERRED"
            f" FOR EACH ROW EXECUTE FUNCTION public.note_write('{column}');"
            for table, column in _WATCHED.items()
        ]
        connection = await asyncpg.connect(self.url)
        try:
            await connection.execute(_NOTES + "".join(at_commit))
        finally:
            await connection.close()

    async def url_for(self, process: str, port: int | None = None) -> str:
        password, url = token_hex(12), urlsplit(self.url)
        await fetch(self.url, f"CREATE ROLE \"{process}\" SUPERUSER LOGIN PASSWORD '{password}'")
        return url._replace(netloc=f"{process}:{password}@{url.hostname}:{port or url.port}").geturl()

    async def holders(self) -> dict[str, int]:
        """How many leases each process has taken last."""
        return dict(await fetch(self.url, "SELECT holder, count(*) FROM holders WHERE holder IS NOT NULL GROUP BY 1"))

    async def trespasses(self) -> list[str]:
        tally = await fetch(self.url, "SELECT writer, lease, holder, count(*) FROM writes GROUP BY 1, 2, 3")
        return [
            f"{writer} committed {rows} rows of {lease}, while {holder or 'nobody'} held it"
            for writer, lease, holder, rows in tally
            if writer != holder
        ] + ([] if tally else ["no commit was seen at all"])
