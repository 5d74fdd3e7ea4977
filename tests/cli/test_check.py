"""What `dcn check` says of the lease, and of settings that may surprise their owner."""

import json

import pytest

from dcn.cli import main

BATTERIES = "node,device,kind,rated_kw\n" + "".join(f"{n},{n}1,battery,5\n" for n in "abcdef")
RING = "from,to\na,b\nb,c\nc,d\nd,e\ne,f\nf,a\n"


@pytest.fixture
def check(tmp_path, capsys):
    """The facts and the text for a ring of six, with these tables in place of its own."""

    def run(*options, protocol="", file="fleet.toml", **tables):
        tables = {"devices": BATTERIES, "links": RING} | tables
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text)
        named = "".join(f'{name} = "{name}.csv"\n' for name in tables)
        (tmp_path / "fleet.toml").write_text(
            f'{named}command_nodes = ["a"]\n[protocol]\n{protocol}'
        )
        assert main(["check", str(tmp_path / file), *options, "--json"]) == 0
        facts = json.loads(capsys.readouterr().out)
        assert main(["check", str(tmp_path / file), *options]) == 0
        text = capsys.readouterr().out
        assert all(note["message"] in text for note in facts["notes"])
        return facts | {"notes": {note["code"]: note["names"] for note in facts["notes"]}}, text

    return run


def test_the_lease_allows_for_the_loss_that_opens_a_ring(check):
    facts, text = check("--link-delay-ms", "400")
    assert (facts["crossing_whole_s"], facts["crossing_s"]) == (1.2, 1.6)
    assert facts["lease_needed_s"] == 16
    assert facts["notes"] == {"lease_too_short": []}
    assert "set lease_s = 16" in text
    assert check("--link-delay-ms", "400", protocol="lease_s = 16")[0]["notes"] == {}


def test_with_no_delay_it_says_what_the_lease_allows(check):
    facts, text = check()
    assert (facts["lease_needed_s"], facts["slowest_link_ms"]) == (None, 250)
    assert "suits links of up to 250 ms" in text
    assert check("--link-delay-ms", "250")[0]["lease_needed_s"] == 10


def test_a_links_own_delay_goes_before_the_option_and_the_scenario(check, tmp_path):
    line = "from,to,delay_ms\na,b,500\nb,c,\nc,d,\nd,e,\ne,f,\n"
    (tmp_path / "run.toml").write_text(
        'fleet = "fleet.toml"\nduration_s = 1\nlink_delay_ms = [10, 50]\n'
    )
    assert check(links=line)[0]["crossing_s"] == 2.5
    assert check(links=line, file="run.toml")[0]["crossing_s"] == 0.7
    assert check("--link-delay-ms", "100", links=line, file="run.toml")[0]["crossing_s"] == 0.9


@pytest.mark.parametrize("delay", ["-1", "nan", "1e9"])
def test_a_delay_that_is_none_is_refused(check, tmp_path, capsys, delay):
    check()
    assert main(["check", str(tmp_path), f"--link-delay-ms={delay}"]) == 2
    assert "--link-delay-ms must be from 0" in capsys.readouterr().err


def test_uniform_weights_say_what_they_lack(check):
    facts, text = check("--weights", "uniform", protocol='sharing = "endurance"')
    assert facts["notes"] == {"uniform_weights": []}
    assert all(word in text for word in ("covering", "endurance", "reactive power"))


def test_batteries_of_unknown_size_and_simulated_among_real_are_named(check):
    devices = "node,device,kind,rated_kw,energy_kwh,address\n" + "".join(
        f"{n},{n}1,battery,5,{'' if n in 'bc' else 10},{'' if n == 'f' else '192.0.2.1:502'}\n"
        for n in "abcdef"
    )
    facts, _ = check(devices=devices, protocol='sharing = "endurance"')
    assert facts["notes"] == {"no_capacity": ["b1", "c1"], "simulated_among_real": ["f1"]}
    assert check(devices=devices)[0]["notes"] == {"simulated_among_real": ["f1"]}


def test_links_that_neither_end_can_dial_are_named(check):
    nodes = "node,address\na,\nb,192.0.2.2\nc,\nd,\ne,192.0.2.5\nf,192.0.2.6\n"
    assert check(nodes=nodes)[0]["notes"] == {
        "link_without_address": [["c", "d"]],
        "command_node_without_address": ["a"],
    }


def test_meters_add_no_range_and_say_what_the_command_is(check):
    metered, at_meters = BATTERIES + "a,a-meter,meter,\n", 'measure = "meters"'
    facts, text = check(devices=metered, protocol=at_meters)
    assert (facts["min_kw"], facts["max_kw"], facts["metered_nodes"]) == (-30, 30, 1)
    assert "the sum of the meters of 1 site, and the devices of the rest" in text
    assert "hold limits only" in check(devices=metered)[1]
    assert check(protocol=at_meters)[0]["notes"] == {"no_meter": []}
