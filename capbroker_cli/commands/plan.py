"""`capbroker plan`: the trajectory on standard output, for `submit -`, and its schedule on standard error."""

from datetime import timedelta
from typing import Annotated, Literal

from rich.console import RenderableType
from typer import Argument, Option

from capbroker import Client, Demand, Envelope, Error, NoPlan, Obstacle, Trajectory
from capbroker.nats.context import DEFAULT_URL
from capbroker.planner.planning import plan as find_plan
from capbroker_cli.commands.asking import call
from capbroker_cli.commands.options import AsJson, NatsUrl
from capbroker_cli.commands.reading import load
from capbroker_cli.commands.spelling import check_profiles
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import Screen, show_json
from capbroker_cli.output.views import table
from capbroker_schemas.fields import Message


class _Refused(Message):
    ok: Literal[False] = False
    error: Error
    obstacle: Obstacle


def plan(
    file: Annotated[str, Argument(metavar="FILE", help="The workflow and its limits; - is standard input.")],
    envelope: Annotated[
        list[str] | None, Option(metavar="FILE", help="Plan on this envelope, with no Broker. One for each domain.")
    ] = None,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Find the best trajectory that the network can carry, to pipe into `submit -`."""

    async def fetch(client: Client) -> list[Envelope]:
        return [await client.envelope(domain) for domain in demand.domains]

    with reporting(as_json):
        demand = load(Demand, file)
        envelopes = [load(Envelope, path) for path in envelope] if envelope else call(nats, fetch)
        check_profiles([demand], envelopes)
        try:
            trajectory = find_plan(demand, envelopes)
        except NoPlan as refusal:
            if not as_json:
                raise
            show_json(_Refused(error=refusal.error, obstacle=refusal.obstacle))
            raise SystemExit(1) from None
        if not as_json:
            Screen(stderr=True).print(_schedule(demand, trajectory))
        show_json(trajectory)


def _schedule(demand: Demand, trajectory: Trajectory) -> RenderableType:
    assert trajectory.start_at is not None
    rows, end = [], trajectory.start_at.astimezone()
    for wanted, phase in zip(demand.phases, trajectory.phases, strict=True):
        promised, duration_s = list(phase.modes.items())[-1 if demand.elastic else 0]
        start, end = end, end + timedelta(seconds=duration_s)
        place = f" in {phase.domain or demand.domain}" if len(demand.domains) > 1 else ""
        profile = promised
        if promised != wanted.profile:
            profile += f", {'up to' if demand.elastic else 'not'} {wanted.profile}"
        rows.append((phase.name + place, profile, f"{start:%Y-%m-%d %H:%M:%S}", f"{end:%Y-%m-%d %H:%M:%S}"))
    return table(["Phase", "Profile", "Start", "End"], rows)
