"""The Linux driver on the real kernel. The tests count packets and read classes, and time nothing."""

import json
import re
import sys
import time

import pytest

from capbroker import Refusal
from capbroker.nats.connection import CannotStart
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from tests.na_adapter.networks.rig import DEVICE, OTHER_DEVICE, as_toml
from tests.na_adapter.networks.test_compute import test_a_phase_of_compute_alone_leaves_nothing_on_the_network  # noqa: F401
from tests.na_adapter.networks.test_sharing import (  # noqa: F401
    test_a_job_that_starts_while_the_last_on_its_flow_overruns_waits_and_goes_on,
    test_room_is_taken_back_on_the_network_before_it_is_given_to_another,
    test_the_adapter_steps_a_flow_down_and_removes_it_while_the_broker_is_away,
)
from tests.support.jobs import running_on
from tests.support.processes import capbroker
from tests.support.samples import filming, inspection, iso
from tests.support.waiting import eventually

UDP, TCP, ICMP = 17, 6, 1
SERVER = "192.0.2.10"
# Puts frames on an interface whose other end is in the same namespace, and has no address.
SEND = """
import ipaddress, json, socket, struct, sys
link = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
for protocol, source, source_port, destination, port in json.loads(sys.argv[2]):
    ends = ipaddress.ip_address(source).packed + ipaddress.ip_address(destination).packed
    if ":" in source:
        kind, header = 0x86DD, struct.pack("!IHBB", 6 << 28, 20, protocol, 1)
    else:
        kind, header = 0x0800, struct.pack("!BBHHHBBH", 0x45, 0, 40, 0, 0x4000, 1, protocol, 0)
    packet = header + ends + struct.pack("!HH16x", source_port, port)
    link.sendto(packet, (sys.argv[1], kind, 0, 0, b"\\2" * 6))
"""
NO_RIGHT = "setpriv", "--bounding-set=-net_admin"
NO_HTB = " htb default 2", " nosuch"


@pytest.fixture
def kind():
    return "linux"


def counted(gateway, interface, packets):
    """How many of the packets the flows' classes send."""

    def total():
        return sum(sent for _, sent in gateway.flows(interface).values())

    before = total()
    gateway.run(sys.executable, "-ISc", SEND, interface, json.dumps(packets))
    return total() - before


def answers(packets):
    return [(protocol, *ends[2:], *ends[:2]) for protocol, *ends in packets]


def disciplines(gateway):
    return re.findall(r"^qdisc \S+ \S+ dev \S+", gateway.tc("qdisc show"), re.MULTILINE)


def changes_sent(gateway):
    return [each.raw for each in gateway.calls if each.operation not in ("read", "probe")]


async def findings(rig):
    return [each["action"] for each in (await rig.stack.ask("qos.admin.sync"))["findings"]]


@pytest.mark.parametrize(
    ("device", "server", "own", "others"),
    [
        (
            {"ipv4": DEVICE, "ports": [40000, 40001]},
            {"ipv4": "192.0.2.0/25", "ports": [5004], "protocol": "udp"},
            [(UDP, DEVICE, 40000, SERVER, 5004), (UDP, DEVICE, 40001, "192.0.2.127", 5004)],
            [
                (TCP, DEVICE, 40000, SERVER, 5004),
                (UDP, OTHER_DEVICE, 40000, SERVER, 5004),
                (UDP, DEVICE, 40002, SERVER, 5004),
                (UDP, DEVICE, 40000, "192.0.2.128", 5004),
                (UDP, DEVICE, 40000, SERVER, 5005),
                (UDP, DEVICE, 5004, SERVER, 40000),
            ],
        ),
        (
            {"ipv6": "2001:db8::2", "ports": [40000]},
            {"ipv6": "2001:db8:1::/60", "ports": [5004]},
            [(UDP, "2001:db8::2", 40000, "2001:db8:1::9", 5004), (TCP, "2001:db8::2", 40000, "2001:db8:1:f::", 5004)],
            [
                (132, "2001:db8::2", 40000, "2001:db8:1::9", 5004),
                (UDP, "2001:db8::3", 40000, "2001:db8:1::9", 5004),
                (UDP, "2001:db8::2", 40001, "2001:db8:1::9", 5004),
                (UDP, "2001:db8::2", 40000, "2001:db8:1:10::", 5004),
                (UDP, "2001:db8::2", 40000, "2001:db8:1::9", 5005),
            ],
        ),
        (
            {"ipv4": DEVICE, "ipv6": "2001:db8::2"},
            None,
            [(ICMP, DEVICE, 0, SERVER, 0), (TCP, "2001:db8::2", 1, "2001:db8:1::9", 2)],
            [(ICMP, OTHER_DEVICE, 0, SERVER, 0), (TCP, "2001:db8::3", 1, "2001:db8:1::9", 2)],
        ),
    ],
    ids=["ipv4", "ipv6", "the-whole-device"],
)
async def test_a_class_takes_its_flows_packets_and_no_others(rig, device, server, own, others):
    await rig.start()
    gateway = rig.network
    job = await rig.run(filming(device=device, server=server))
    assert [counted(gateway, gateway.uplink, each) for each in (own, others, answers(own))] == [len(own), 0, 0]
    assert [counted(gateway, gateway.downlink, each) for each in (answers(own), answers(others))] == [len(own), 0]
    await rig.polled()
    assert await findings(rig) == []
    await rig.finish(job)
    assert "flowid cab:10" not in gateway.tc(f"filter show dev {gateway.uplink}", f"filter show dev {gateway.downlink}")


async def test_neighbour_discovery_queues_apart_from_other_traffic(rig):
    await rig.start()
    gateway = rig.network
    solicitations = [(58, "fe80::1", 135 << 8, "fe80::2", 0)] * 20
    counted(gateway, gateway.uplink, [*solicitations, *[(UDP, DEVICE, 1, SERVER, 2)] * 50])
    sent = {name: packets for name, (_, packets) in gateway.classes(gateway.uplink).items()}
    assert 20 <= sent["3"] < 50 <= sent["2"]  # The kernel sends a few of its own.


async def test_a_restart_in_a_drop_sends_no_command_and_a_switch_keeps_the_class(rig):
    await rig.start()
    gateway = rig.network
    job = await rig.run(inspection())
    assert counted(gateway, gateway.uplink, [(UDP, DEVICE, 1, SERVER, 5004)] * 3) == 3
    await rig.stack.client.set_capacity({"uplink_mbps": 51.234567})
    await eventually(lambda: gateway.link_rates == (51.234, 200))
    before = changes_sent(gateway)
    await rig.restart_adapter()
    for _ in range(3):
        await rig.polled()
    assert (await findings(rig), changes_sent(gateway)) == ([], before)
    await job.phase("inspect")
    await job.applied()
    assert gateway.flows(gateway.uplink) == {"10": (30, 3)}


async def test_the_link_follows_the_capacity_and_an_announced_change_at_its_time(rig):
    await rig.start(poll_s=600)
    gateway = rig.network
    assert gateway.link_rates == (100, 200)
    await rig.stack.ask("qos.na.default.capacity", {"uplink_mbps": 1, "start_at": iso(time.time() + 3600)})
    await rig.stack.client.set_capacity({"downlink_mbps": 300})
    await eventually(lambda: gateway.link_rates == (100, 300))
    start = time.time() + 1
    await rig.stack.ask("qos.na.default.capacity", {"uplink_mbps": 20, "start_at": iso(start)})
    await eventually(lambda: gateway.link_rates == (20, 300))
    assert time.time() >= start


async def test_the_link_comes_down_as_its_flows_give_way(rig):
    await rig.start(poll_s=600)
    job = await rig.run(filming(recovery="auto"))
    await rig.stack.client.set_capacity({"uplink_mbps": 12})
    await job.until(running_on("video-hd"))
    await eventually(lambda: rig.network.link_rates == (12, 200))
    await rig.stack.client.set_capacity({"uplink_mbps": 0})
    await eventually(lambda: (rig.network.link_rates, rig.network.held) == ((0.1, 200), 0))


@pytest.mark.parametrize(
    "damage",
    [
        ["filter del dev {} parent cab: prio 48", "class del dev {} classid cab:10"],
        ["filter del dev {} parent cab: prio 48"],
        ["class change dev {} classid cab:10 htb rate 1mbit"],
    ],
    ids=["class", "filter", "rate"],
)
async def test_the_synchronizer_mends_what_somebody_has_deleted_or_changed(rig, damage):
    await rig.start(poll_s=600)
    gateway = rig.network
    await rig.run()
    await rig.run(filming(device={"ipv4": OTHER_DEVICE}), "beside")
    gateway.tc(*(each.format(gateway.uplink) for each in damage))
    assert await eventually(lambda: findings(rig)) == ["resent"]
    await eventually(lambda: gateway.in_force(DEVICE) == gateway.in_force(OTHER_DEVICE) == ["video-4k"])
    assert counted(gateway, gateway.uplink, [(UDP, each, 1, SERVER, 5004) for each in (DEVICE, OTHER_DEVICE)]) == 2


async def test_a_class_that_nobody_mends_is_reported_lost(rig, monkeypatch):
    monkeypatch.setattr("na_adapter.drivers.linux._REPAIR_S", 0)
    await rig.start()
    await rig.run()
    await rig.stack.stop_broker()
    rig.network.forget()
    assert (await eventually(lambda: rig.changes))[0]["kind"] == "lost"
    assert [each["profile"] for each in await rig.stack.reservations()] == [None]
    await eventually(lambda: rig.network.link_rates == (100, 200))


async def test_a_class_of_no_commitment_is_removed(rig):
    await rig.start()
    await rig.run()
    rig.network.tc(f"class add dev {rig.network.uplink} parent cab:1 classid cab:20 htb rate 9mbit")
    await rig.holds("video-4k")


async def test_a_discipline_that_comes_later_is_left_alone_too(rig):
    await rig.start()
    gateway = rig.network
    job = await rig.run()
    gateway.tc(f"qdisc del dev {gateway.uplink} root", f"qdisc replace dev {gateway.uplink} root handle 1: pfifo")
    assert "not the adapter's" in (await eventually(lambda: rig.changes))[0]["reason"]
    await job.abort()
    await rig.holds()
    assert "qdisc pfifo 1: root" in gateway.tc(f"qdisc show dev {gateway.uplink}")


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("foreign", "not the adapter's (htb 1:); name another interface, or remove it with `tc qdisc del dev down-"),
        ("interface", "there is no interface nowhere0; create it"),
        ("right", "give it CAP_NET_ADMIN"),
        ("htb", "modprobe sch_htb"),
    ],
    ids=["foreign", "interface", "right", "htb"],
)
async def test_the_start_and_the_check_refuse_with_the_remedy_and_change_nothing(rig, fault, remedy):
    gateway = rig.network
    if fault == "foreign":
        gateway.tc(f"qdisc add dev {gateway.downlink} root handle 1: htb")
    rig.table["downlink"] = "nowhere0" if fault == "interface" else gateway.downlink
    gateway.under, gateway.rewrite = NO_RIGHT if fault == "right" else (), NO_HTB if fault == "htb" else ("", "")
    before = disciplines(gateway)
    with pytest.raises(CannotStart) as refused:
        await rig.start()
    found = await checked(rig)
    assert (remedy in str(refused.value), remedy in found["message"], found["ok"]) == (True, True, False)
    assert disciplines(gateway) == before


async def checked(rig):
    config = rig.stack.directory / "settings.toml"
    config.write_text(f"domains.default = {as_toml(rig.settings)}")
    done = await capbroker("check", "--json", "--nats", rig.stack.nats.url, "--config", config, cwd=config.parent)
    return next(each for each in json.loads(done.stdout)["checks"] if each["subject"] == "default.linux")


async def test_the_check_says_what_the_interfaces_hold(rig):
    found = await checked(rig)
    assert (found["ok"], found["message"].count("is free to be shaped")) == (True, 2)
    assert rig.network.link_rates == (None, None)
    await rig.start()
    await rig.run()
    assert f"{rig.network.uplink} is shaped to 100 Mbit/s (flows: 1)" in (await checked(rig))["message"]


async def test_two_domains_cannot_share_an_interface(rig):
    domains = dict.fromkeys(["hall", "yard"], DomainSettings.model_validate(rig.settings))
    with pytest.raises(CannotStart, match="another domain shapes"):
        await Adapter(rig.stack.nats.url, rig.stack.store("adapter"), domains).__aenter__()


async def test_an_address_domain_is_refused(rig):
    await rig.start()
    with pytest.raises(Refusal, match="remove ip_domain"):
        await rig.submit(filming(device={"ipv4": DEVICE, "ip_domain": "east"}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"linux": None}, "needs a table `linux`"),
        ({"linux": {"uplink": "a", "downlink": "a"}}, "must be two interfaces"),
        ({"linux": {"uplink": "a root\nqdisc", "downlink": "b"}}, "should match pattern"),
        ({"linux": {"uplink": "a\n", "downlink": "b"}}, "should match pattern"),
        ({"capacity": {"uplink_mbps": 1}, "profiles": {"p": {"uplink_mbps": 1}}}, "needs downlink_mbps in capacity"),
        ({"profiles": {"p": {}}}, "as this network takes rates"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        DomainSettings.model_validate({"driver": "linux", "linux": {"uplink": "a", "downlink": "b"}} | changes)
