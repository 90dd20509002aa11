"""What became of each agent of a run."""

from collections import Counter
from statistics import median
from typing import Literal, Self

from pydantic import BaseModel

# `failed` is no answer of the Broker's: the agent could not go on, as when the Broker stays away.
Ending = Literal["completed", "refused", "aborted", "failed"]


class Outcome(BaseModel):
    commitment_id: str
    workflow_id: str
    device: str
    recovery: str
    ending: Ending = "failed"
    reason: str | None = None
    admission_ms: float | None = None
    cap_changes: int = 0
    adaptations: int = 0


class Summary(BaseModel):
    ok: bool
    seed: int
    elapsed_s: float
    agents: int
    completed: int
    refused: int
    aborted: int
    failed: int
    cap_changes: int
    adaptations: int
    median_admission_ms: float | None
    outcomes: list[Outcome]

    @classmethod
    def of(cls, outcomes: list[Outcome], seed: int, elapsed_s: float) -> Self:
        endings = Counter(each.ending for each in outcomes)
        admissions = [each.admission_ms for each in outcomes if each.admission_ms is not None]
        return cls(
            ok=not endings["failed"],
            seed=seed,
            elapsed_s=round(elapsed_s, 1),
            agents=len(outcomes),
            completed=endings["completed"],
            refused=endings["refused"],
            aborted=endings["aborted"],
            failed=endings["failed"],
            cap_changes=sum(each.cap_changes for each in outcomes),
            adaptations=sum(each.adaptations for each in outcomes),
            median_admission_ms=round(median(admissions), 1) if admissions else None,
            outcomes=outcomes,
        )
