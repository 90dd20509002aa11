"""Names, settings and driving times, which need no Broker."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from capbroker import Refusal
from capbroker_cli.files.loading import File
from capbroker_cli.hosting.settings import Settings
from capbroker_schemas.subjects import is_commitment_id
from tests.vda5050_bridge.fleet import MINIMAL, node
from vda5050_bridge.names import agent_of, key_of, original, split_key
from vda5050_bridge.rules.messages import Order, VehicleState
from vda5050_bridge.rules.route import Route

IDS = st.text("_.:-nh2E5é ", min_size=1) | st.text(min_size=1) | st.text("a.", min_size=60)


@given(IDS, IDS, st.integers(1, 999_999))
def test_any_name_has_a_spelling_that_is_read_back(vehicle, order, attempt):
    agent, key = agent_of(vehicle), key_of(order, attempt)
    assert is_commitment_id(f"{agent}.{key}")
    assert split_key(key) == (key_of(order), attempt)
    assert key_of(order) != key_of(order + "x")
    shown = original(f"vda-v.{key_of(order)}").removeprefix("v, order ")
    assert shown == order or (len(key_of(order)) > 40 and order.startswith(shown.removesuffix("...")))


def test_only_a_fleets_names_are_read_back():
    assert original("vda-KIT_2E0001.A_3A1__7_n2") == "KIT.0001, order A:1_7, attempt 2"
    assert original(agent_of("KIT.0001")) == "KIT.0001"
    assert [original(each) for each in ("robot_2E.job", "vda-a_b", "vda-a.b.c")] == [None] * 3


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"KIT.0001"', "KIT.0001", "line 3: vda5050.vehicles.KIT: put a name that has a dot in quotes"),
        ("10.45.0.2", "10.45.0", "line 3: vda5050.vehicles.KIT.0001.ipv4: must be an IPv4 address"),
        ('"telemetry"', "7", "line 2: vda5050.driving: must be a profile's name"),
        ("= 20", '= 20, fallbacks = ["video-hd"]', "line 4: vda5050.actions.pick: names a profile more than once"),
        ("driving", 'recovery = "ask"\ndriving', 'line 2: vda5050.recovery: must be "auto"'),
        ("driving", 'topic_prefix = "uagv/#"\ndriving', "line 2: vda5050.topic_prefix: must be the topic levels"),
    ],
)
def test_a_mistake_in_the_settings_is_named_with_its_line(tmp_path, old, new, said):
    (path := tmp_path / "fleet.toml").write_text(MINIMAL.replace(old, new))
    with pytest.raises(Refusal, match=said):
        File(str(path)).load_toml(Settings)


CORNER = {"controlPoints": [{"x": 0, "y": 0}, {"x": 0, "y": 9}, {"x": 12, "y": 0}]}


@pytest.mark.parametrize(
    ("edge", "state", "speed_mps", "seconds"),
    [
        ({}, {}, None, 12),
        ({"maxSpeed": 2, "length": None}, {}, None, 6),
        ({"maximumSpeed": 2}, {}, 0.5, 24),
        ({"maxSpeed": 0, "length": 30}, {}, 3, 10),
        ({"trajectory": CORNER}, {}, None, 24),
        ({"length": 40}, {"agvPosition": {"x": 9, "y": 0, "mapId": "hall"}}, None, 10),
        ({}, {"mobileRobotPosition": {"x": 9, "y": 0, "mapId": "hall", "localized": False}}, None, 12),
        ({}, {"agvPosition": {"x": 9, "y": 0, "mapId": "yard"}}, None, 12),
        ({"trajectory": 7}, {"agvPosition": {"x": float("nan")}, "lastNodeSequenceId": -1}, None, 12),
    ],
)
def test_a_driving_time_comes_from_the_geometry(edge, state, speed_mps, seconds):
    nodes = [node("A", 0) | {"sequenceId": 0}, node("B", 12) | {"sequenceId": 2}]
    order = {"orderId": "o", "orderUpdateId": 0, "nodes": nodes, "edges": [{"edgeId": "e", "sequenceId": 1} | edge]}
    state |= {"orderId": "o", "nodeStates": [{"nodeId": "B", "sequenceId": 2}], "actionStates": []}
    (leg,) = Route(VehicleState.model_validate(state), [Order.model_validate(order)], speed_mps).legs
    assert leg.seconds == seconds
