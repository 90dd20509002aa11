"""`capbroker simulate`: a scenario's progress on standard error, and its summary on standard output."""

from functools import partial
from importlib.resources import files
from time import monotonic
from typing import Annotated

from rich.console import Group, RenderableType
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from typer import Argument, Option

from capbroker import Client, Envelope, Event, EventType
from capbroker.nats.context import DEFAULT_URL
from capbroker_cli.commands.asking import call
from capbroker_cli.commands.options import AsJson, NatsUrl
from capbroker_cli.commands.reading import load
from capbroker_cli.commands.spelling import check_profiles
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import Screen, plain, show, show_json
from capbroker_cli.output.views import table
from capbroker_cli.output.wording import describe
from ia_simulator import comparison, simulation
from ia_simulator.comparison import Comparison
from ia_simulator.scenario import MAX_AGENTS, Drop, Scenario
from ia_simulator.summary import Outcome, Summary

_BUILT_IN = str(files("ia_simulator") / "built_in.json")
_BUSY = str(files("ia_simulator") / "busy.json")
_MEASURES = {
    "completed": "completed (%)",
    "quality": "delivered quality (%)",
    "waiting_s": "mean waiting (s)",
    "stood_still": "stood still midway (%)",
    "failed_midway": "gave up midway (%)",
    "switches": "switches a workflow",
}
_NOTABLE = (EventType.COMMIT_ACK, EventType.CAP_CHANGE, EventType.RECOVER_ACK)


def simulate(
    file: Annotated[str | None, Argument(metavar="FILE", help="In JSON or YAML, or else the built-in.")] = None,
    agents: Annotated[int | None, Option(min=1, max=MAX_AGENTS, metavar="N", help="Overrides the scenario's.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Overrides the scenario's.")] = None,
    compare: Annotated[bool, Option("--compare", help="Run it with commitments, then phase by phase.")] = False,
    nats: NatsUrl = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Run simulated Industrial Agents against a Broker."""
    with reporting(as_json):
        path = file or (_BUSY if compare else _BUILT_IN)
        overrides = {name: value for name, value in {"agents": agents, "seed": seed}.items() if value is not None}
        scenario = load(Scenario, path).model_copy(update=overrides)
        # The agents wait out an outage, but a Broker that is missing from the start is reported at once.
        envelopes = call(nats, partial(_envelopes, scenario))
        check_profiles(map(scenario.demand, range(len(scenario.workflows))), envelopes)
        if compare:
            _compare(nats, scenario, as_json)
            return
        reporter = _Reporter(scenario.agents, quiet=as_json)
        with reporter.bar:
            summary = call(nats, lambda client: simulation.simulate(client, scenario, reporter), retry=True)
        if as_json:
            show_json(summary)
        else:
            show(_view(summary))
        raise SystemExit(0 if summary.ok else 1)


async def _envelopes(scenario: Scenario, client: Client) -> list[Envelope]:
    named = (phase.domain for job in scenario.workflows for phase in job.phases if phase.domain)
    return [await client.envelope(domain) for domain in dict.fromkeys([scenario.domain, *named])]


def _compare(nats: str, scenario: Scenario, as_json: bool) -> None:
    reporter = _Reporter(2 * scenario.agents, quiet=as_json)
    with reporter.bar:
        result = call(nats, lambda client: comparison.compare(client, scenario, reporter), retry=True)
    if as_json:
        show_json(result)
    else:
        show(_side_by_side(result))


class _Reporter:
    def __init__(self, agents: int, quiet: bool) -> None:
        self._began = monotonic()
        self._screen = Screen(stderr=True)
        self._screen.quiet = quiet
        columns = "agents ended", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        self.bar = Progress(*columns, console=self._screen, transient=True, disable=not self._screen.is_terminal)
        self._ended = self.bar.add_task("", total=agents)

    def on_event(self, event: Event) -> None:
        if event.commitment and event.type in _NOTABLE:
            self._say(event.commitment.commitment_id, describe(event))

    def on_drop(self, drop: Drop) -> None:
        amounts = ", ".join(f"{amount:g} {resource}" for resource, amount in drop.capacity.items())
        self._say("network", f"capacity is {amounts} for {drop.duration_s:g} s", "bold")

    def on_outcome(self, outcome: Outcome) -> None:
        self._say(outcome.commitment_id, f"{outcome.ending}: {outcome.reason or outcome.workflow_id}")
        self.on_end()

    def on_way(self, way: str) -> None:
        self._say("agents", f"now ask {way}", "bold")

    def on_end(self) -> None:
        self.bar.advance(self._ended)

    def _say(self, who: str, what: str, style: str = "") -> None:
        line = f"{monotonic() - self._began:5.1f}s  {who.partition('.')[0]:<8} {what}"
        self._screen.print(plain(line, style), soft_wrap=True)


def _side_by_side(result: Comparison) -> RenderableType:
    ways = result.commitments, result.phase_by_phase
    rows = [[title, *(f"{getattr(way, name):.1f}" for way in ways)] for name, title in _MEASURES.items()]
    rows += (
        [f"{kind} completed (%)", *(f"{way.by_workflow[kind]:.1f}" for way in ways)] for kind in ways[0].by_workflow
    )
    figures = table([f"{result.agents} agents, seed {result.seed}", "commitments", "phase by phase"], rows)
    # Where nothing gets done either way, the cause is more likely a misspelt profile than a busy cell.
    reason = None if any(way.completed for way in ways) else ways[0].last_refusal
    return Group("", figures, *([plain(f"Nothing completed. The last refusal was {reason}")] if reason else []))


def _view(summary: Summary) -> RenderableType:
    admission = summary.median_admission_ms
    facts = {
        "agents": f"{summary.agents}, in {summary.elapsed_s:g} s with seed {summary.seed}",
        "completed": summary.completed,
        "refused": summary.refused,
        "aborted": summary.aborted,
        "failed": summary.failed,
        "capability changes": summary.cap_changes,
        "adaptations": summary.adaptations,
        "median admission": "-" if admission is None else f"{admission:.0f} ms",
    }
    for ending, reason in {each.ending: each.reason for each in summary.outcomes if each.reason}.items():
        facts[ending] = f"{facts[ending]}, such as: {reason}"
    return Group("", table(None, ((plain(name, "bold"), value) for name, value in facts.items())))
