"""The allotment, held against trying every assignment of modes to a few flows."""

from itertools import product
from random import Random
from typing import NamedTuple

import pytest

from na_adapter.rules.allotment import Demand, allot
from na_adapter.rules.amounts import Fields, packed

CASES = 400
RESOURCES = pytest.mark.parametrize("resources", [1, 2, 3])
# A mode is an index into a flow's needs, best first. To wait is worse than any.
WAITS = 9


class Flow(NamedTuple):
    needs: list[tuple[int, ...]]
    promised: int
    priority: int
    is_on_time: bool
    started_at: float
    has: int


def fits(flows, modes, capacity):
    taken = [flow.needs[mode] for flow, mode in zip(flows, modes, strict=True) if mode != WAITS]
    return all(sum(need[resource] for need in taken) <= amount for resource, amount in enumerate(capacity))


def wishes(flows):
    """Each is a flow's number and a mode that it wants at the least. One wish outweighs all that follow it."""

    def in_order(peers, wanted):
        def rank(wish):
            flow = flows[wish[0]]
            return not flow.is_on_time, flow.has > wish[1], flow.started_at, -wish[1]

        return sorted(((number, mode) for number in peers for mode in wanted(flows[number])), key=rank)

    promises, loans = [], []
    for priority in sorted({flow.priority for flow in flows}, reverse=True):
        peers = [number for number, flow in enumerate(flows) if flow.priority == priority]
        promises += in_order(peers, lambda flow: [len(flow.needs) - 1])
        promises += in_order(peers, lambda flow: [flow.promised])
        promises += in_order(peers, lambda flow: range(flow.promised + 1, len(flow.needs)))
        loans += in_order(peers, lambda flow: range(flow.promised))
    return promises + loans


def best_by_the_rules(flows, capacity):
    wished = wishes(flows)
    every = product(*([*range(len(flow.needs)), WAITS] for flow in flows))
    possible = (modes for modes in every if fits(flows, modes, capacity))
    return list(max(possible, key=lambda modes: [modes[number] <= mode for number, mode in wished]))


def allotted(flows, capacity):
    demands = [
        Demand(tuple(map(packed, flow.needs)), *flow[1:-1], None if flow.has == WAITS else flow.has) for flow in flows
    ]
    return [WAITS if mode is None else mode for mode in allot(demands, packed(capacity), Fields(len(capacity)))]


def cells(resources, most_flows, *, trades):
    """With `trades`, a fallback may need more of some resource than the mode above it."""
    for seed in range(CASES):
        random, flows = Random(seed), []
        for started_at in random.sample(range(100), random.randint(1, most_flows)):
            count = random.randint(1, 3)
            amounts = [[random.randrange(10) for _ in range(count)] for _ in range(resources)]
            needs = list(zip(*(each if trades else sorted(each, reverse=True) for each in amounts), strict=True))
            promised, has = random.choice([0, random.randrange(count)]), random.choice([*range(count), WAITS])
            flows.append(Flow(needs, promised, random.choice([0, 0, 1]), random.random() < 0.7, started_at, has))
        yield seed, flows, [random.randint(len(flows), 6 * len(flows)) for _ in range(resources)]


def with_mode(modes, number, mode):
    return [*modes[:number], mode, *modes[number + 1 :]]


@RESOURCES
def test_it_is_the_best_of_all_assignments_by_the_rules(resources):
    for seed, flows, capacity in cells(resources, 5, trades=False):
        assert allotted(flows, capacity) == best_by_the_rules(flows, capacity), seed


@RESOURCES
@pytest.mark.parametrize("trades", [False, True])
class TestWhateverTheModesNeed:
    def test_it_stays_within_the_capacity_and_leaves_no_idle_room(self, resources, trades):
        for seed, flows, capacity in cells(resources, 9, trades=trades):
            modes = allotted(flows, capacity)
            assert fits(flows, modes, capacity), seed
            for number, flow in enumerate(flows):
                for better in range(min(modes[number], len(flow.needs))):
                    assert not fits(flows, with_mode(modes, number, better), capacity), seed

    def test_fed_its_own_answer_it_gives_that_again(self, resources, trades):
        for seed, flows, capacity in cells(resources, 9, trades=trades):
            modes = allotted(flows, capacity)
            settled = [flow._replace(has=mode) for flow, mode in zip(flows, modes, strict=True)]
            assert allotted(settled, capacity) == modes, seed

    def test_the_order_of_the_list_does_not_matter(self, resources, trades):
        for seed, flows, capacity in cells(resources, 9, trades=trades):
            assert allotted(flows[::-1], capacity)[::-1] == allotted(flows, capacity), seed

    def test_no_flow_waits_while_a_lower_priority_holds_what_it_needs(self, resources, trades):
        for seed, flows, capacity in cells(resources, 9, trades=trades):
            modes = allotted(flows, capacity)
            for number, flow in enumerate(flows):
                above = [WAITS if each.priority < flow.priority else modes[at] for at, each in enumerate(flows)]
                # Loans come last, so room that only another's loan has freed was never this flow's to claim.
                handed_back = [max(mode, each.promised) for each, mode in zip(flows, above, strict=True)]
                # A mode above the promise is a loan, which no priority has a claim to.
                for mode in range(flow.promised, len(flow.needs)) if modes[number] == WAITS else ():
                    views = above, handed_back
                    assert not all(fits(flows, with_mode(each, number, mode), capacity) for each in views), seed

    def test_no_flow_is_below_its_promise_for_the_sake_of_a_loan(self, resources, trades):
        for seed, flows, capacity in cells(resources, 9, trades=trades):
            modes = allotted(flows, capacity)
            handed_back = [max(mode, flow.promised) for flow, mode in zip(flows, modes, strict=True)]
            for number, flow in enumerate(flows):
                if modes[number] > flow.promised:
                    assert not fits(flows, with_mode(handed_back, number, flow.promised), capacity), seed
