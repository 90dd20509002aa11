"""How bad one run's weather is. Each seed turns on only some faults, so that none always hides another."""

from collections import Counter
from collections.abc import Callable
from random import Random

_WORST_CHANCE = {
    "loss": 0.15,
    "duplicate": 0.15,
    "delay": 0.15,
    "crash at a commit": 0.02,
    "store error": 0.03,
    "network refusal": 0.15,
    "network timeout": 0.15,
}


class Faults:
    def __init__(self, random: Random, tell: Callable[[str], None]) -> None:
        self._random = random
        self._tell = tell
        self._chances = {name: random.choice([0, worst / 4, worst]) for name, worst in _WORST_CHANCE.items()}
        self.are_on = False
        self.struck: Counter[str] = Counter()

    def strike(self, name: str) -> bool:
        strikes = self.are_on and self._random.random() < self._chances[name]
        if strikes:
            self.note(name)
        return strikes

    def note(self, name: str) -> None:
        self.struck[name] += 1
        self._tell(f"fault: {name}")

    def latency_s(self) -> float:
        """Messages overtake each other all the time, and a delayed one can outlast an envelope."""
        return self._random.expovariate(1 / 3) % 10 if self.strike("delay") else self._random.uniform(0.0002, 0.003)
