"""fleet.toml and its tables and graph files."""

import json

import networkx as nx
import openpyxl
import pytest

from dcn.errors import InputError
from dcn.fleet.load import load_fleet
from dcn.fleet.model import Link

HEADER = "node,device,kind,rated_kw,min_kw\n"
DEVICES = HEADER + "a,a-pv,pv,8.33,\nb,b-battery,battery,1500,-4.5\nc,c-pv,pv,5,\n"
LINKS = "from,to\na,b\nb,c\n"
FLEET = 'devices = "devices.csv"\nlinks = "links.csv"\ncommand_nodes = ["a"]\n'


@pytest.fixture
def load(tmp_path):
    def load(devices=DEVICES, links=LINKS, fleet=FLEET, nodes=None, suffix="csv", weights=None):
        fleet = fleet.replace("links.csv", f"links.{suffix}")
        files = {"devices.csv": devices, f"links.{suffix}": links, "fleet.toml": fleet}
        if nodes is not None:
            files |= {"nodes.csv": nodes, "fleet.toml": 'nodes = "nodes.csv"\n' + fleet}
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_fleet(tmp_path / "fleet.toml", weights=weights)

    return load


def test_a_fleet(load):
    fleet = load()
    ranges = [(d.id, d.min_kw, d.rated_kw) for d in fleet.devices]
    assert ranges == [("a-pv", 0, 8.33), ("b-battery", -4.5, 1500), ("c-pv", 0, 5)]
    assert (fleet.neighbours("b"), fleet.protocol.diameter) == ({"a": "both", "c": "both"}, 2)


SAME_DEVICES = {
    "bom": DEVICES.encode("utf-8-sig"),
    "utf-16 with tabs": DEVICES.replace(",", "\t").encode("utf-16"),
    "semicolons": DEVICES.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
    "grouped digits": DEVICES.replace("1500", '"1,500"'),
    "headers": DEVICES.replace(HEADER, " Node ID,DEVICE, Kind ,Rated (kW),Min kW\n"),
    "capitals": DEVICES.replace(",pv,", ", PV ,"),
    "watts": "node,device,kind,rated_w,min_mw\n"
    "a,a-pv,pv,8330,\nb,b-battery,battery,1500000,-0.0045\nc,c-pv,pv,5000,\n",
    "units in cells": DEVICES.replace("1500", "1.5 MW").replace("8.33", "8.33kWp"),
    "units row": DEVICES.replace(HEADER, HEADER + ",,,[kW],[kW]\n"),
    "titles and footers": f"Our sites, 2024\n,,\n{DEVICES}\nTotal,,,1513.33,\nFrom our list\n",
    "comments": DEVICES.replace("c,c-pv", "# d,d-pv,pv,1,\n#new\nc,c-pv"),
    "pasted from Markdown": f"```csv\n{DEVICES}```\n",
    "marks": DEVICES.replace("8.33,", "8.33,N/A").replace(",5,", ",5,-9999"),
    "short rows": DEVICES.replace(",\n", "\n"),
}


@pytest.mark.parametrize("name", SAME_DEVICES)
def test_each_form_of_devices_gives_the_clean_result(load, name):
    assert load(devices=SAME_DEVICES[name]) == load()


@pytest.mark.parametrize(
    "links",
    ["a,b\nb,c", "a b\nb c", "Source;Target\na;b\nb;c\nb;a\n", "Our links\n\na\tb\nb\tc\nTotal\t2"],
)
def test_each_form_of_links_gives_the_clean_result(load, links):
    assert load(links=links) == load()


def test_devices_need_no_header_for_four_columns(load):
    fleet = load(devices="a,a-pv,pv,8\nb,b-pv,pv,1\nc,c-pv,pv,5\n")
    assert [device.rated_kw for device in fleet.devices] == [8, 1, 5]


def test_meters_apparent_power_and_slow_devices(load):
    fleet = load(
        devices="node,device,kind,rated_kw,Rated (VA),gain,time_constant_s\n"
        "a,a-pv,pv,8,8800,0.9,2 s\nb,b-meter,Meter\nc,c-pv,pv,5,5.5 kVA\nc,c-meter,meter,-\n",
        nodes="node,health,load_kw\nb,[::1]:9100,-1.5\n",
    )
    ratings = [(device.rated_kw, device.rated_kva) for device in fleet.devices]
    assert ratings == [(8, 8.8), (0, None), (5, 5.5), (0, None)]
    slow = fleet.devices[0].simulation
    assert (slow.gain, slow.time_constant_s) == (0.9, 2)
    assert (fleet.nodes["b"].health, fleet.nodes["b"].load_kw) == ("[::1]:9100", -1.5)
    with pytest.raises(InputError, match="csv:5: rated_kw is missing"):
        load(devices=DEVICES + "c,d,pv,,")


def test_workbook_with_a_sheet_for_each_table(load, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Node", "Device", "Kind", "Rated kW", "SoC %"])
    book.active.append([1, "one", "battery", 5, 0.6])
    book.active.append([2.0, "two", "pv", 8.33])
    book.active["E2"].number_format = "0%"
    links = book.create_sheet()
    links.append(["From", "To"])
    links.append([1, "2"])
    book.save(tmp_path / "sites.xlsx")
    fleet = load(fleet='devices = "sites.xlsx"\nlinks = "sites.xlsx"\ncommand_nodes = [1]\n')
    assert [(d.rated_kw, d.soc_pct) for d in fleet.devices] == [(5, 60), (8.33, None)]
    assert fleet.links == (Link("1", "2"),)


def test_code_pages(load, capsys):
    assert load(devices=DEVICES.replace("a-pv", "Zoë").encode("cp1252")).devices[0].id == "Zoë"
    assert "read as cp1252" in capsys.readouterr().err
    russian = DEVICES.replace("a-pv", "Крыша").encode("cp1251")
    with pytest.raises(InputError, match=r":2: .*set encoding"):
        load(devices=russian)
    fleet = FLEET.replace('"devices.csv"', '{ file = "devices.csv", encoding = "cp1251" }')
    assert load(devices=russian, fleet=fleet).devices[0].id == "Крыша"


def test_real_addresses_limits_and_relays(load, tmp_path, capsys):
    fleet = load(
        devices="node,device,kind,rated_kw,address,unit,register_map,toggle_enable,response_s,owner\n"
        "a,a-pv,pv,8,192.0.2.1:502,3,maps/x.toml,yes,1,Ann\nc,c-pv,pv,5,,,,,,\n",
        nodes="node,address,export_limit_kw\na,pi-a.example,6\nb,[2001:db8::1]:9,\n",
    )
    a, b, device = fleet.nodes["a"], fleet.nodes["b"], fleet.devices[0]
    assert (a.address, a.site.export_limit_kw) == ("pi-a.example:8760", 6)
    assert (b.address, b.devices, fleet.nodes["c"].address) == ("[2001:db8::1]:9", (), None)
    assert (device.unit, device.toggle_enable, device.simulation.response_s) == (3, True, 1)
    assert device.register_map == tmp_path / "maps/x.toml"
    assert "ignored: 'owner'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"fleet": FLEET + "colour = 1"}, "fleet.toml:4: unknown key 'colour'"),
        ({"fleet": FLEET.replace("devices.csv", "x.csv")}, "fleet.toml:1: .*no file .*x.csv"),
        ({"fleet": FLEET.replace('"a"', '"z"')}, "fleet.toml:3: command node 'z' is not a node"),
        ({"fleet": FLEET.replace('"a"', '"a", "a"')}, "fleet.toml:3: duplicate command node"),
        ({"fleet": FLEET.replace('"a"', "")}, "fleet.toml:3: command_nodes needs at least 1"),
        ({"fleet": FLEET.replace('"a"', '"a",' * 33)}, "fleet.toml:3: .*at most 32"),
        ({"fleet": FLEET + "[protocol]\ndiameter = 1"}, "fleet.toml:5: .*2 hops apart"),
        (
            {"devices": DEVICES + "c,a-pv,pv,1,"},
            "csv:5: duplicate device id 'a-pv', first on line 2",
        ),
        ({"devices": DEVICES + "c,d,flexible,1,2"}, r"csv:5: min_kw \(2\) is above rated_kw"),
        ({"devices": DEVICES + "c,d,pv,NaN,"}, "csv:5: rated_kw: 'NaN' is not a finite number"),
        ({"devices": DEVICES + "c,d,pv,1,nan"}, "csv:5: min_kw: 'nan' is not a finite number"),
        ({"devices": DEVICES + "c,d,pv,-1,"}, "csv:5: rated_kw must be at least 0"),
        ({"devices": DEVICES + "c,d,wind,1,"}, "csv:5: kind must be"),
        ({"devices": DEVICES + "total-7,d,wind,1,"}, "csv:5: kind must be"),
        ({"devices": DEVICES + "c"}, "csv:5: device is empty"),
        ({"devices": DEVICES + "@c,d,pv,1,"}, "csv:5: .*marks an aggregator"),
        ({"devices": DEVICES + "c,d,pv,8,33,0"}, "csv:5: this row has 6 cells"),
        ({"devices": DEVICES.replace("rated_kw", "rated")}, "csv:1: column 'rated' has no unit"),
        ({"devices": DEVICES.replace("min_kw", "minn_kw")}, "csv:1: unknown column.*min_kw"),
        ({"devices": DEVICES.replace("min_kw", "rated_mw")}, "csv:1: both"),
        ({"devices": DEVICES.replace(HEADER, HEADER + ",,,MW,\n")}, "csv:1: .*'kw' and 'MW'"),
        ({"devices": DEVICES.removeprefix(HEADER)}, "csv:2: add a header"),
        ({"devices": "a,x,wind,5\nb,y,pv,5"}, "csv:1: kind must be"),
        ({"devices": HEADER}, "there are no devices"),
        ({"nodes": "node\na\na\n"}, "nodes.csv:3: duplicate node id"),
        ({"nodes": "node,address\na,pi:1\nb,pi:1\n"}, "nodes.csv:3: duplicate address"),
        ({"nodes": "node,export_limit\na,5\n"}, "nodes.csv:1: .*has no unit"),
        ({"nodes": "node,export_limit_kw\nbarn 2,5\n"}, "not connected.*'barn 2'"),
        (
            {"devices": "node,device,kind,rated_kw,address\na,x,pv,1,inv:502\na,y,pv,1,inv\n"},
            "csv:3: devices x and y are both unit 1",
        ),
        ({"links": LINKS + "c,z"}, "links.csv:4: link to 'z', which is not a node"),
        ({"links": LINKS + "y,z"}, "links.csv:4: link to 'y', which is not a node"),
        ({"links": LINKS + "y 1,z 1"}, "links.csv:4: link to 'y 1', which is not a node"),
        ({"links": LINKS + "c,c"}, "links.csv:4: node 'c' is linked to itself"),
        ({"links": "from,to\na,b"}, r"links.csv: the fleet is not connected.*1 node \('c'\)"),
        ({"links": "from,to,one_way\na,b,maybe"}, "links.csv:2: one_way must be"),
        ({"links": "from,to,delay_ms\na,b,-1"}, "links.csv:2: delay_ms must be"),
        ({"links": "from,to,one_way\na,b,\nb,c,yes"}, r"not strongly.*\('c'\) cannot reach 'a'"),
        ({"links": "from,to,one_way\na,b,\nc,b,yes"}, r"not strongly.*'a' cannot reach 1 node"),
    ],
)
def test_bad_input_names_file_line_and_cause(load, files, message):
    with pytest.raises(InputError, match=message):
        load(**files)


def test_one_way_links_need_uniform_weights(load):
    ring = "from,to,one_way\na,b,yes\nb,c,yes\nc,a,yes\n"
    with pytest.raises(InputError, match=r'two-way links do not connect.*weights = "uniform"'):
        load(links=ring)
    fleet = load(links=ring, weights="uniform")
    assert (fleet.neighbours("a"), fleet.protocol.diameter) == ({"b": "out", "c": "in"}, 2)


def test_opposite_links_keep_their_delays(load):
    fleet = load(links="from,to,one_way,delay_ms\na,b,yes,70\nb,a,yes,80\nb,c,yes,9\nc,b,,5\n")
    assert fleet.links == (
        Link("a", "b", True, 70),
        Link("b", "a", True, 80),
        Link("b", "c", False, 5),
    )
    assert fleet.neighbours("a") == {"b": "both"}


WRITERS = {
    "graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "json": lambda graph: json.dumps(nx.node_link_data(graph, edges="links")),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_graph_files(load, suffix, capsys):
    graph = nx.MultiGraph([("a", "b"), ("b", "a"), ("b", "c"), ("c", "c"), ("c", "hub & co")])
    graph.add_edge("a", "b", delay_ms=7.5)
    fleet = load(links=WRITERS[suffix](graph), suffix=suffix)
    assert fleet.links == (Link("a", "b", delay_ms=7.5), Link("b", "c"), Link("c", "hub & co"))
    assert fleet.nodes["hub & co"].devices == ()
    assert "only relay: 'hub & co'" in capsys.readouterr().err
    ring = WRITERS[suffix](nx.cycle_graph("abc", nx.DiGraph)).encode("utf-16")
    assert load(links=ring, suffix=suffix, weights="uniform").neighbours("a")["b"] == "out"


def test_ids_may_mix_numbers_and_strings(load):
    graph = {
        "nodes": [{"id": "a"}, {"id": 2}, {"id": "3"}],
        "edges": [{"source": "a", "target": "2"}, {"source": 2.0, "target": 3}],
    }
    devices = DEVICES.replace("\nb,", "\n2,").replace("\nc,", "\n3,")
    assert load(devices, json.dumps(graph), suffix="json").links == (Link("a", "2"), Link("2", "3"))


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("graphml", "<graphml>\n<graph>\n</graphml>", ":3: not valid XML"),
        ("graphml", '<!DOCTYPE g [<!ENTITY e "x">]><graphml/>', "entities are not supported"),
        ("graphml", '<graphml>\n<edge source="a" target="z"/></graphml>', ":2: link to 'z'"),
        ("gml", "graph [\nnode [ id 1", ":2: .*never closed"),
        ("gml", 'graph [\nedge [ source "a" ]\n]', ":2: an edge has no target"),
        ("gml", "graph [ node [ id 1 ] ]", "none of its nodes"),
        ("json", '{"nodes": [],\n"links": [}', ":2: not valid JSON"),
        ("json", "[]", "not node-link JSON"),
    ],
)
def test_bad_graph_files(load, suffix, text, message):
    with pytest.raises(InputError, match=message):
        load(links=text, suffix=suffix)
