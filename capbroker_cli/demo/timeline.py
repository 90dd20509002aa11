"""The demo's timeline: a line for each thing that happens, with who did it and the state that it left."""

from datetime import UTC, datetime

from rich.text import Text

from capbroker import Commitment, Event, EventType
from capbroker_cli.output import views
from capbroker_cli.output.terminal import Screen, plain
from capbroker_cli.output.wording import describe, enforcement

_MAX_WIDTH = 100
_ROBOTS = (EventType.SUBMIT, EventType.START, EventType.PHASE, EventType.ADAPT, EventType.DONE)


class Timeline:
    def __init__(self) -> None:
        self._screen = Screen()
        self._screen.width = min(self._screen.width, _MAX_WIDTH)
        self._began = self._last = datetime.now(UTC)

    def say(self, text: str | Text, style: str = "") -> None:
        self._print(Text(), plain(text, style) if isinstance(text, str) else text)

    def begin(self) -> None:
        self._began = datetime.now(UTC)
        self.say("")
        self.say(f"{'time':>5}  {'who':<8} {'event':<12} {'state':<11} what happened", "dim")

    def chapter(self, title: str) -> None:
        self.say("")
        self.say(title, "bold")

    def event(self, event: Event) -> None:
        assert event.commitment is not None
        if event.type is EventType.ENFORCEMENT:
            took_ms = (event.at - self._last).total_seconds() * 1000
            who, what = "network", f"{enforcement(event.commitment)}, after {took_ms:.0f} ms"
        else:
            who = "robot" if event.type in _ROBOTS else "network" if event.type is EventType.CAP_CHANGE else "Broker"
            what = describe(event)
        self._last = event.at
        self.row(who, event.type, event.commitment, what, event.at)

    def row(self, who: str, name: str, commitment: Commitment | None, what: str, at: datetime | None = None) -> None:
        seconds = ((at or datetime.now(UTC)) - self._began).total_seconds()
        state = views.state(commitment) if commitment else Text()
        state.pad_right(12 - len(state))
        self._print(Text.assemble((f"{seconds:4.1f}s", "dim"), f"  {who:<8} {name:<12} ", state), plain(what))

    def _print(self, margin: Text, text: Text) -> None:
        for line in text.wrap(self._screen, max(self._screen.width - len(margin), 20)):
            line.rstrip()
            self._screen.print(margin + line, soft_wrap=True)
            margin = Text(" " * len(margin))
