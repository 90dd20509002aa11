"""The four JetStream streams. Whichever service starts first creates them."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from nats.js import JetStreamContext
from nats.js.api import DiscardPolicy, StoreCompression, StreamConfig, SubjectTransform
from nats.js.errors import APIError, NotFoundError

from capbroker.nats.connection import CannotStart
from capbroker_schemas.limits import DEFAULT_RETENTION_S, ENVELOPES_KEPT

LOG = "QOS_LOG"
EVENTS = "QOS_EVENTS"
POLICY = "QOS_POLICY"
ENVELOPES = "QOS_ENVELOPES"

# Fixed: with another count, one commitment's messages would lie in two partitions.
PARTITIONS = 16
ALL_PARTITIONS = frozenset(range(PARTITIONS))
ANOTHER_STORE = (
    f"the stream {LOG} belongs to another Broker's store; check --store. If that store is lost for good,"
    f" start afresh with `nats stream rm {LOG}`"
)
# Stands for the agent in the messages that only test whether the log takes a write. No agent can have this name.
PROBE = "$probe"

_DUPLICATE_WINDOW_S = 120.0
_NAME_IN_USE = 10058
_OWNER = "capbroker.store"


class StreamSettings(NamedTuple):
    """With None, a new stream gets the default, and one that exists stays as it is."""

    retention_s: float | None = None
    replicas: int | None = None


def _configs(settings: StreamSettings) -> list[StreamConfig]:
    max_age = max(settings.retention_s or DEFAULT_RETENTION_S, 1.0)
    # The server compresses a block of 8 MiB once the block is full, apart from the publishing.
    copied = StreamConfig(num_replicas=settings.replicas or 1, compression=StoreCompression.S2)
    kept = replace(copied, max_age=max_age, duplicate_window=min(max_age, _DUPLICATE_WINDOW_S))
    by_commitment = SubjectTransform(
        src="qos.*.*.*.>",
        dest="qos.log.{{partition(%d,2,3)}}.{{wildcard(1)}}.{{wildcard(2)}}.{{wildcard(3)}}.>" % PARTITIONS,  # noqa: UP031
    )
    return [
        # A full log refuses new commands. It must not drop unread ones to make room.
        replace(
            kept,
            name=LOG,
            subjects=["qos.cmd.>", "qos.net.>"],
            subject_transform=by_commitment,
            discard=DiscardPolicy.NEW,
        ),
        replace(kept, name=EVENTS, subjects=["qos.evt.>"]),
        replace(kept, name=POLICY, subjects=["qos.policy.>"]),
        replace(copied, name=ENVELOPES, subjects=["qos.envelope.*"], max_msgs_per_subject=ENVELOPES_KEPT),
    ]


@lru_cache(maxsize=8192)
def partition_of(commitment_id: str) -> int:
    """As the server works it out: the FNV-1a hash of the agent and the key, joined."""
    digest = 0x811C9DC5
    for byte in commitment_id.replace(".", "").encode():
        digest = (digest ^ byte) * 0x01000193 & 0xFFFFFFFF
    return digest % PARTITIONS


def log_subjects(partitions: frozenset[int]) -> list[str]:
    """What to filter the log by. Whoever owns all partitions needs no filter, and also sees what is in none."""
    return [] if partitions == ALL_PARTITIONS else [f"qos.log.{each}.>" for each in sorted(partitions)]


def as_published(stored_subject: str) -> list[str]:
    """The tokens that follow `qos` in a log message's subject, less its partition."""
    tokens = stored_subject.split(".")
    return tokens[3:] if tokens[1] == "log" else tokens[1:]


async def check_streams(jetstream: JetStreamContext) -> None:
    """Refuse streams that have our names but another layout. Changes nothing."""
    for config in _configs(StreamSettings()):
        await _existing(jetstream, config)


async def ensure_streams(jetstream: JetStreamContext, settings: StreamSettings) -> None:
    """Create the streams that are missing, and bring the others to the settings that are given."""
    for config in _configs(settings):
        found = await _existing(jetstream, config)
        if found is None:
            try:
                await jetstream.add_stream(config)
                continue
            except APIError as error:
                if error.err_code != _NAME_IN_USE:
                    raise
            found = await _existing(jetstream, config)  # The other service was quicker.
        wanted = found and replace(found, compression=config.compression)
        if wanted and settings.retention_s and config.max_age and wanted.max_age != config.max_age:
            wanted = replace(wanted, max_age=config.max_age, duplicate_window=config.duplicate_window)
        if wanted and settings.replicas:
            wanted = replace(wanted, num_replicas=settings.replicas)
        # Only the Broker gives a retention. The adapter's role in deploy/nats may create a stream, but not change one.
        if wanted != found and settings.retention_s:
            await jetstream.update_stream(wanted)


async def claim_log(jetstream: JetStreamContext, store_id: str) -> None:
    """Tie the log to one store. Replayed into another, its commands would undo what runs and revive what ended."""
    config = (await jetstream.stream_info(LOG)).config
    owner = (config.metadata or {}).get(_OWNER)
    if owner is None:
        await jetstream.update_stream(replace(config, metadata={**(config.metadata or {}), _OWNER: store_id}))
    elif owner != store_id:
        raise CannotStart(ANOTHER_STORE)


async def is_log_claimed(jetstream: JetStreamContext) -> bool:
    return await log_owner(jetstream) is not None


async def log_owner(jetstream: JetStreamContext) -> str | None:
    """The ID of the store that the log is tied to."""
    try:
        return ((await jetstream.stream_info(LOG)).config.metadata or {}).get(_OWNER)
    except NotFoundError:
        return None


async def _existing(jetstream: JetStreamContext, wanted: StreamConfig) -> StreamConfig | None:
    assert wanted.name is not None
    try:
        found = (await jetstream.stream_info(wanted.name)).config
    except NotFoundError:
        return None
    if set(found.subjects or ()) != set(wanted.subjects or ()) or found.subject_transform != wanted.subject_transform:
        raise CannotStart(
            f"the stream {wanted.name} exists with other subjects or partitions; use another NATS account, or remove it"
        )
    return found
