"""`validate`: what the other commands would say of a file, with no NATS, store or network."""

import json
import re
from collections.abc import Iterator
from difflib import get_close_matches
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel
from typer import Argument, Option

from capbroker.planner.demand import Demand
from capbroker_cli.commands.options import AsJson
from capbroker_cli.files.loading import File
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import plain, show
from capbroker_schemas.commands import Adaptation, Amendment
from capbroker_schemas.envelope import Envelope
from capbroker_schemas.errors import Code
from capbroker_schemas.limits import MAX_BODY_BYTES
from capbroker_schemas.refusal import Refusal
from capbroker_schemas.sizes import Location
from capbroker_schemas.trajectory import Fallback, Phase, Trajectory
from ia_simulator.scenario import Scenario

# The settings load both services, so they are imported only where they are used.
if TYPE_CHECKING:
    from capbroker_cli.hosting.settings import Settings


class Kind(StrEnum):
    TRAJECTORY = "trajectory"
    ADAPTATION = "adaptation"
    AMENDMENT = "amendment"
    DEMAND = "demand"
    SCENARIO = "scenario"
    ENVELOPE = "envelope"
    SETTINGS = "settings"


_MODELS: dict[Kind, type[BaseModel]] = {
    Kind.TRAJECTORY: Trajectory,
    Kind.ADAPTATION: Adaptation,
    Kind.AMENDMENT: Amendment,
    Kind.DEMAND: Demand,
    Kind.SCENARIO: Scenario,
    Kind.ENVELOPE: Envelope,
}
# A table's header or an assignment, after any comments.
_TOML_START = re.compile(r"(\s|#.*+)*+(\[[\w.\"' *?-]+\]|[\w.]+ *=)")


def validate(
    file: Annotated[str, Argument(metavar="FILE", help="In JSON, YAML or TOML; - is standard input.")],
    kind: Annotated[
        Kind | None, Option(metavar="NAME", help=f"{', '.join(Kind)}. Without it, told from the fields.")
    ] = None,
    config: Annotated[str | None, Option(metavar="FILE", help="Warns of profiles that these settings lack.")] = None,
    as_json: AsJson = False,
) -> None:
    """Check a file, offline."""
    from capbroker_cli.hosting.settings import Settings, load_settings

    with reporting(as_json):
        source = File(file)
        kind = kind or kind_of(source)
        found = source.load_toml(Settings) if kind is Kind.SETTINGS else source.load(_MODELS[kind])
        if (
            isinstance(found, Trajectory | Adaptation | Amendment | Envelope)
            and (size := len(found.encode())) > MAX_BODY_BYTES
        ):
            raise Refusal(Code.TOO_LARGE, f"{source.name}: is {size} bytes as JSON; send at most {MAX_BODY_BYTES}")
        doubts = _doubts(found, load_settings(config)) if config else ()
        warnings = [f"{source.name}: {source.line_of(where)}{doubt}" for where, doubt in doubts]
        if as_json:
            print(json.dumps({"ok": True, "kind": kind, "warnings": warnings}), flush=True)
            return
        for warning in warnings:
            show(plain(f"warning: {warning}", "yellow"))
        show(plain(f"{source.name}: valid {kind}"))


def kind_of(source: File) -> Kind:
    """The first kind that has most of the file's fields, so that one with a mistake is still told."""
    if source.suffix == ".toml" or (source.suffix not in (".json", ".yaml", ".yml") and _TOML_START.match(source.text)):
        return Kind.SETTINGS
    data = source.parse()
    fields = set(data) if isinstance(data, dict) else set()
    if isinstance(data, list) or fields == {"phases"}:
        return Kind.ADAPTATION
    if "start_at" in fields and fields <= Amendment.model_fields.keys():
        return Kind.AMENDMENT
    kind = max(_MODELS, key=lambda each: len(fields & _MODELS[each].model_fields.keys()))
    if not fields & _MODELS[kind].model_fields.keys():
        cause = "has none of the fields of a file that capbroker reads; with --kind, this says which it needs"
        raise Refusal(Code.INVALID_REQUEST, f"{source.name}: {cause}")
    return kind


def _doubts(
    value: Any, settings: "Settings", at: Location = (), domain: str | None = None
) -> Iterator[tuple[Location, str]]:
    """The Broker admits a misspelt fallback, and nobody notices until the capacity drops."""
    if isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from _doubts(item, settings, (*at, index), domain)
    elif isinstance(value, BaseModel):
        own = getattr(value, "domain", None)
        is_used = own in value.domains if isinstance(value, Trajectory) else own is not None
        if is_used and own not in settings.domains:
            yield (*at, "domain"), f"the settings have no domain {own!r}"
        domain = own or domain
        profiles = {(*at, "profile"): value.profile} if isinstance(value, Phase | Fallback) else {}
        if isinstance(value, Adaptation):
            profiles = {("choices", phase): profile for phase, profile in (value.choices or {}).items()}
        for where, profile in profiles.items():
            if doubt := _profile_doubt(profile, domain, settings):
                yield where, doubt
        for name, field in value:
            yield from _doubts(field, settings, (*at, name), domain)


def _profile_doubt(profile: str, domain: str | None, settings: "Settings") -> str | None:
    """An adaptation does not say which domain it is for, so there any will do."""
    known = [name for each, table in settings.domains.items() if domain in (each, None) for name in table.profiles]
    if profile in known or not known:
        return None
    hint = "".join(f"; did you mean {each!r}?" for each in get_close_matches(profile, known, n=1))
    return f"the settings have no profile {profile!r}{f' in the domain {domain!r}' if domain else ''}{hint}"
