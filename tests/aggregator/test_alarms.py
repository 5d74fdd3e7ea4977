from dataclasses import replace

import pytest

from aggregator.alarms import CODES, DeliveryWatch, fleet_alarms, fleet_notes
from aggregator.commands.status import describe
from aggregator.orders import Snapshot
from aggregator.reach.service import _from_release
from aggregator.results import status_of
from dcn.protocol.settings import ProtocolSettings
from dcn.protocol.status import FleetStatus, Lasting
from dcn.protocol.sums.endurance import UNLIMITED_S

WELL = FleetStatus(
    sequence=1,
    command_kw=100,
    hold_left_s=60,
    accepted=True,
    settled=True,
    dispatched_kw=100,
    shortfall_kw=0,
    delivered_kw=100,
    min_kw=-500,
    max_kw=500,
    accuracy_kw=0,
    nodes=9,
    expected_nodes=9,
    parts=1,
    links={"a": True, "b": True},
    reserved_kw=0,
    moving=False,
    needs_aggregator=False,
)


@pytest.mark.parametrize(
    ("change", "codes"),
    [
        ({}, []),
        ({"shortfall_kw": -5}, ["shortfall"]),
        ({"shortfall_kw": 5, "accuracy_kw": 10}, []),
        ({"shortfall_kw": 50, "reserved_kw": 50}, ["reserved"]),
        ({"links": {"a": True, "b": False}, "nodes": 8}, ["command_node_down", "nodes_missing"]),
        ({"links": {"a": False, "b": False}, "nodes": 0}, ["no_contact"]),
        ({"parts": 2, "needs_aggregator": True}, ["split", "needs_aggregator"]),
        ({"devices_simulated": 9}, []),
        ({"devices_simulated": 1, "devices_real": 8}, ["devices_simulated"]),
        ({"shortfall_kvar": 0.001, "min_kvar": -90, "max_kvar": 90}, []),
        ({"shortfall_kvar": -5, "min_kvar": -90, "max_kvar": 90}, ["reactive_shortfall"]),
    ],
)
def test_alarms(change, codes):
    assert [alarm.code for alarm in fleet_alarms(replace(WELL, **change))] == codes


def test_only_a_lasting_gap_in_delivery_is_an_alarm():
    watch, behind = DeliveryWatch(), replace(WELL, delivered_kw=40)
    for fleet, now, raised in [
        (behind, 0, False),
        (WELL, 20, False),
        (behind, 21, False),
        (behind, 50, False),
        (behind, 51, True),
        (WELL, 52, False),
    ]:
        watch.observe(fleet, now)
        assert bool(watch.alarm) == raised


def test_status_names_what_is_wrong_and_where():
    fleet = replace(
        WELL,
        nodes=5,
        missing=("n4", "n\x1b[2J"),
        missing_behind=2,
        devices_lost=3,
        nodes_with_lost_devices=("n1", "n2"),
        devices_not_following=1,
        nodes_not_following=("n3",),
        certificates_ending=1,
        nodes_with_ending_certificates=("n5",),
        lease_needed_s=17.2,
        versions=(("0.2.0", 5),),
    )
    alarms = fleet_alarms(fleet)
    assert {alarm.code for alarm in alarms} <= set(CODES)
    text = describe(status_of(Snapshot(0, fleet, alarms), service=True))
    for words in (
        "Nodes missing: 4 of 9. Out of reach: n4, n\\x1b[2J, and 2 more behind.",
        "Devices lost: 3, at n1, n2.",
        "not following their setpoints: 1, at n3.",
        "near their end: 1, at n5.",
        "set lease_s to 18 or more",
        "0.2.0 on 5",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, "100 kW, not at the command"),
        ({"delivered": True}, "100 kW, as commanded"),
        ({"stored_kwh": 40, "room_kwh": 60}, "40 kWh, with room for 60 kWh"),
        ({"endurance_s": 1500}, "25 min under the present sun"),
        ({"endurance_s": UNLIMITED_S}, "no limit under the present sun"),
        ({"endurance_s": 0}, "beyond the range"),
        ({"lasting": (Lasting(900, 160, -240),)}, "For 15 min     -240 kW to 160 kW"),
        ({"reactive_kvar": 9, "delivered_kvar": 8}, "9 kvar commanded, 8 kvar delivered"),
    ],
)
def test_status_shows_delivery_energy_and_reactive_power(change, words):
    assert words in describe(status_of(Snapshot(0, replace(WELL, **change), ()), service=False))


@pytest.mark.parametrize(
    ("weights", "change", "words"),
    [
        ("uniform", {}, "Uniform weights give no stored energy"),
        ("tree", {"nodes_unreported": 2}, "2 nodes"),
        ("tree", {"batteries_left_out": 1}, "1 battery"),
    ],
)
def test_what_a_fleet_cannot_give_is_said(weights, change, words):
    assert fleet_notes(WELL, ProtocolSettings()) == ()
    [note] = fleet_notes(replace(WELL, **change), ProtocolSettings(weights=weights))
    assert words in note


@pytest.mark.parametrize(("delivered_kw", "delivered"), [(99, True), (80, False)])
def test_delivery_is_worked_out_for_a_service_of_the_release(delivered_kw, delivered):
    snapshot = _from_release(Snapshot(0, replace(WELL, delivered_kw=delivered_kw), ()))
    assert snapshot.fleet.delivered == delivered
