"""How much slower elastic jobs come and go in a cell whose every bit is lent, than in an empty one."""

from statistics import median

from benchmarks.doors import Door, connected
from benchmarks.halving import DOMAIN, MBPS, Cell, phase
from benchmarks.load import Run, closed_loop, trajectory
from benchmarks.options import Options
from benchmarks.report import Findings, Goal, Target, figure, percentile_ms, progress, spread, table
from benchmarks.systems import SERVICES, Stack

# Half of the jobs that stay can have `video-hd`, and the others `video-sd`.
_MBPS_EACH = (MBPS["video-hd"] + MBPS["video-sd"]) / 2
_MUST, _AIM = 0.5, 0.8


async def elastic(options: Options) -> Findings:
    """The two cells are domains of one stack, and are measured in turns."""
    names = {"default": "Empty", DOMAIN: f"Full, with {options.workflows:,}"}
    runs: dict[str, list[Run]] = {domain: [] for domain in names}
    async with Stack(domain=DOMAIN) as stack, stack.door() as door, connected(stack.nats.url) as connection:
        cell = Cell(connection, options.workflows, options.quiet_seconds / 5)
        await cell.fill(door, _MBPS_EACH, elastic=True)
        for repetition in range(options.repeats):
            for domain in sorted(names, reverse=bool(repetition % 2)):
                run = await closed_loop(stack, _into(domain, door), options.clients, options.seconds)
                runs[domain].append(run)
                progress(f"{names[domain]}: {run.rate:.0f} lifecycles/s")

    share = median(full.rate / empty.rate for empty, full in zip(*runs.values(), strict=True))
    rows = (
        [
            name,
            spread(run.rate for run in runs[domain]),
            spread(percentile_ms(run.submits_s, 99) for run in runs[domain]),
            ", ".join(figure(median(run.cpu_s[each] for run in runs[domain]) * 1000) for each in SERVICES),
            f"{cell.events:,}" if domain == DOMAIN else "",
        ]
        for domain, name in names.items()
    )
    header = "Cell", "Lifecycles/s", "`submit` p99, ms", "CPU ms: Broker, adapter", "Events of the jobs that stay"
    what = f"Elastic jobs in a full cell of {options.workflows:,}"
    goals = (Goal(f"{limit:g} x", share >= limit) for limit in (_MUST, _AIM))
    return Findings(
        {"Elastic": table(header, rows)},
        [
            Target(f"{what}: throughput against an empty cell", f"{share:.2f} x", *goals),
            Target.under(f"{what}: jobs that end", cell.ended, "jobs", 1),
        ],
    )


def _into(domain: str, door: Door) -> Door:
    """A door at which every submission is of a job like those that stay, so that each borrows if it can."""
    job = trajectory(phases=[phase(f"p{index}", 900) for index in range(3)], domain=domain, elastic=True)
    return lambda commitment_id, verb, body: door(commitment_id, verb, job if verb == "submit" else body)
