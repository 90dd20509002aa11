"""The HTB tree on one interface: how `tc` shows it, and the commands that bring a class to what is wanted. No I/O.

    cab:        the queueing discipline, whose handle marks it as ours
    cab:1       the link, from which all others borrow
    cab:2       other traffic
    cab:3       neighbour discovery, without which a flood would cut a committed flow off its next hop
    cab:10 ...  one for each flow

The filters of a class have priorities of their own, one for each protocol, so deleting them disturbs no other class.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import isclose
from typing import NamedTuple

from na_adapter.drivers.linux_filters import NEIGHBOUR_DISCOVERY, Key, Match

HANDLE = "cab:"
LINK, OTHER, NEIGHBOURS = 1, 2, 3
# Each priority takes one of u32's 2,047 tables, and a flow has up to two.
FLOWS = range(0x10, 0x10 + 1000)

# HTB has no class without a rate. This is that of other traffic, and of neighbour discovery.
_LEAST_BPS = 50_000
# The ceiling of a class that only the link limits, so that a change of capacity touches one class.
_MOST_BPS = 10**12
# What a late timer or a bursty sender may catch up on at once.
_BURST_S, _MIN_BURST_BYTES, _MAX_BURST_BYTES = 0.02, 3200, 10**8
# Equal turns share the spare rate equally.
_QUANTUM_BYTES = 1514
_PROTOCOLS = ("ip", "ipv6", "arp")

_QDISC = re.compile(r"^qdisc (\S+) (\w+:) (.*)", re.MULTILINE)
_CLASS = re.compile(rf"^class htb {HANDLE}(\w+) .*?\brate (\d+)(\w?)bit .*?\bceil (\d+)(\w?)bit", re.MULTILINE)
_FILTER = re.compile(r"^filter .*?protocol (\S+) pref (\d+) (.*)((?:\n[ \t].*)*)", re.MULTILINE)
_KEY = re.compile(r"match (\w{8})/(\w{8}) at (\d+)")
_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}


class Share(NamedTuple):
    """A class as it is wanted."""

    rate_bps: int
    matches: frozenset[Match] = frozenset()
    ceil_bps: int = _MOST_BPS


def bits_per_second(mbps: float) -> int:
    """The kernel counts whole bytes."""
    return min(max(round(mbps * 1e6 / 8) * 8, 1000), _MOST_BPS)


def link_rate(capacity_mbps: float, guaranteed_bps: int) -> int:
    """Never under what is guaranteed. HTB would pass that anyway, and take it back from others for up to a minute."""
    return min(max(bits_per_second(capacity_mbps), guaranteed_bps + 2 * _LEAST_BPS), _MOST_BPS)


@dataclass
class Tree:
    interface: str
    # Why nothing can be put on this interface, with the remedy.
    obstacle: str | None = None
    is_ours: bool = False
    # Each class's rate and ceiling.
    rates: dict[int, tuple[int, int]] = field(default_factory=dict)
    # For each class, the matches that lead to it, by their priority.
    filters: defaultdict[int, dict[int, set[Match]]] = field(default_factory=lambda: defaultdict(dict))

    @staticmethod
    def questions(interface: str) -> list[str]:
        return [f"{each} show dev {interface}" for each in ("qdisc", "class", "filter")]

    @classmethod
    def parse(cls, interface: str, shown: str) -> "Tree":
        """From text, since older versions of `tc` have no JSON for classes."""
        # The kernel's own defaults have no handle, and those for arriving traffic are not in the way.
        configured = [each for each in _QDISC.findall(shown) if each[1] not in ("0:", "ffff:")]
        if not configured:
            return cls(interface)
        kind, handle, _ = next((each for each in configured if each[2].startswith("root")), configured[0])
        if (kind, handle) != ("htb", HANDLE):
            return cls(
                interface,
                f"{interface} has a queueing discipline that is not the adapter's ({kind} {handle}); name another"
                f" interface, or remove it with `tc qdisc del dev {interface} root`",
            )
        tree = cls(interface, is_ours=True)
        for number, rate, rate_unit, ceil, ceil_unit in _CLASS.findall(shown):
            tree.rates[int(number, 16)] = int(rate) * _UNITS[rate_unit], int(ceil) * _UNITS[ceil_unit]
        for protocol, priority, rest, lines in _FILTER.findall(shown):
            if target := re.search(rf"flowid {HANDLE}(\w+)", rest):
                keys = (Key(int(at), int(value, 16), int(mask, 16)) for value, mask, at in _KEY.findall(lines))
                tree.filters[int(target[1], 16)].setdefault(int(priority), set()).add(Match(protocol, frozenset(keys)))
        return tree

    @property
    def flows(self) -> set[int]:
        return {each for each in (*self.rates, *self.filters) if each in FLOWS}

    def holds(self, number: int, share: Share | None) -> bool:
        can_carry = share is None or (LINK in self.rates and OTHER in self.rates)
        return can_carry and not any(self.commands(number, share))

    def trunk_commands(self, link_bps: int) -> Iterator[str]:
        """For all but the flows. The kernel refuses an `add` if another discipline has come meanwhile."""
        if not self.is_ours:
            yield f"qdisc add dev {self.interface} root handle {HANDLE} htb default {OTHER:x}"
        yield from self.commands(LINK, Share(link_bps, ceil_bps=link_bps))
        yield from self.commands(OTHER, Share(_LEAST_BPS))
        yield from self.commands(NEIGHBOURS, Share(_LEAST_BPS, frozenset(NEIGHBOUR_DISCOVERY)))

    def commands(self, number: int, share: Share | None) -> Iterator[str]:
        """None for what is right already. A class is changed in place, so it keeps the packets that it has queued."""
        device, name = f"dev {self.interface}", f"{HANDLE}{number:x}"
        held, wanted = self.filters.get(number, {}), dict[int, set[Match]]()
        for match in share.matches if share else ():
            wanted.setdefault(number * len(_PROTOCOLS) + _PROTOCOLS.index(match.protocol), set()).add(match)
        stale = [priority for priority in held if held[priority] != wanted.get(priority)]
        for priority in stale:
            yield f"filter del {device} parent {HANDLE} prio {priority}"
        if share is None:
            if number in self.rates:
                yield f"class del {device} classid {name}"
            return
        rate_bps, ceil_bps = self.rates.get(number, (0, 0))
        # `tc` shows four digits at least.
        if not (isclose(rate_bps, share.rate_bps, rel_tol=1e-3) and isclose(ceil_bps, share.ceil_bps, rel_tol=1e-3)):
            yield (
                f"class replace {device} parent {HANDLE}{'' if number == LINK else LINK} classid {name} htb"
                f" rate {share.rate_bps}bit burst {_burst(share.rate_bps)}"
                f" ceil {share.ceil_bps}bit cburst {_burst(share.ceil_bps)} quantum {_QUANTUM_BYTES}"
            )
        for priority, matches in wanted.items():
            for match in matches if priority in stale or priority not in held else ():
                keys = " ".join(f"match u32 {key.value:#x} {key.mask:#x} at {key.offset}" for key in sorted(match.keys))
                yield (
                    f"filter add {device} parent {HANDLE} prio {priority} protocol {match.protocol} u32 {keys}"
                    f" flowid {name}"
                )


def _burst(rate_bps: int) -> int:
    return min(max(round(rate_bps / 8 * _BURST_S), _MIN_BURST_BYTES), _MAX_BURST_BYTES)
