"""A fleet's tables: units in headers, workbooks, repeats and limits."""

import json
import re
import zipfile

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dcn.errors import InputError
from dcn.files.tables import records, workbook
from dcn.fleet import links, members
from dcn.fleet.load import load_fleet

ROWS = "a,a-pv,pv,8000\nb,b-battery,battery,5000\n"
CLEAN = "node,device,kind,rated_w\n" + ROWS


@pytest.fixture
def load(tmp_path):
    def load(devices=CLEAN, links="from,to\na,b", nodes=None, suffix="csv", options=""):
        text = f'devices = {{ file = "devices.csv"{options} }}\nlinks = "links.{suffix}"\n'
        text += 'command_nodes = ["a"]\n' + 'nodes = "nodes.csv"\n' * bool(nodes)
        files = {"fleet.toml": text, f"links.{suffix}": links, "nodes.csv": nodes or ""}
        for name, content in (files | {"devices.csv": devices}).items():
            if hasattr(content, "save"):
                content.save(tmp_path / name)
            else:
                (tmp_path / name).write_bytes(
                    content.encode() if isinstance(content, str) else content
                )
        return load_fleet(tmp_path / "fleet.toml")

    return load


def ratings(fleet):
    return [device.rated_kw for device in fleet.devices]


def book_of(text, *merges):
    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append([int(c) if c.isdecimal() else c or None for c in line.split(",")])
    for cells in merges:
        book.active.merge_cells(cells)
    return book


@pytest.mark.parametrize(
    "header",
    [
        "Node,Device,Kind,Rated power (W)",
        "Node,Device,Kind,Rated power [Wp]",
        "Node,Device,Kind,Rated power in watts",
        "node,device,kind,RATEDW",
        "Node,Device,Kind,Rated power\n,,,W",
        "Node,Device,Kind,Rated power\n-,-,-,(W)",
        "Node,Device,Kind,Rated\nid,id,,power (W)",
        ",,,Power (W)\nNode,Device,Kind,Rated",
        "Site,Name,Type,Rated power (W)",
        "Site,Name,Type,Size_W",
        "Site,Name,Type,Size\n,,,W",
        "Ratings in W",
    ],
)
@pytest.mark.parametrize("as_book", [False, True])
def test_a_unit_anywhere_in_the_header_is_converted(load, header, as_book):
    text = f"{header}\n{ROWS}"
    assert ratings(load(book_of(text) if as_book else text)) == [8, 5]


def test_first_line_skips_a_preamble_but_hides_no_unit(load):
    assert ratings(load('"Our" sites\nnode,device,kind\n' + CLEAN, options=", first_line = 3")) == [
        8,
        5,
    ]
    assert ratings(load(CLEAN, options=", first_line = 2")) == [8, 5]


def test_a_name_in_a_title_is_no_unit(load):
    assert ratings(load("MW Solar\n" + ROWS)) == [8000, 5000]


def test_units_of_every_kind(load):
    fleet = load(
        "node,device,kind,Rated (MW),Energy (Wh),Ramp (kW/min),Poll (ms),SoC (pu),Efficiency (%)\n"
        "a,a,battery,0.005,13500,60,500,0.25,90\nb,b,battery,5 kW,1 MWh,2 kW/s,2 s,50%,80%",
        links="from,to,Delay (s)\na,b,0.07",
        nodes="Node,Export limit (W)\na,4600",
    )
    found = [
        (d.rated_kw, d.energy_kwh, d.ramp_kw_per_s, d.poll_s, d.soc_pct, d.simulation.efficiency)
        for d in fleet.devices
    ]
    assert found == [(5, 13.5, 1, 0.5, 25, 0.9), (5, 1000, 2, 2, 50, 0.8)]
    assert (fleet.links[0].delay_ms, fleet.nodes["a"].site.export_limit_kw) == (70, 4.6)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("node,device,kind,Rated power (hp)", "is in 'hp', but rated_kw must be in W, kW or MW"),
        ("node,device,kind,Rated power (mW)", "is in 'mW'"),
        ("node,device,kind,Rated power (horses)", "is in 'horses'"),
        ("node,device,kind,Rated power (kWh)", "is in 'kWh'"),
        ("node,device,kind,rated_kw (W)", "two units"),
        ("node,device,kind,rated_kw\n,,,tens", "two units"),
        ("node,device,kind,Rated (kVA)", "there is no column rated_kw"),
        ("Site,Name,Type,Size (kWh)", "is in 'kWh'"),
        ("Site,Name,Type,Size (horses)", "is in 'horses'"),
        ("Device,Site,Type,Size", "column 1 is 'Device', where node should be"),
    ],
)
def test_a_header_that_cannot_be_converted_is_refused(load, header, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(f"{header}\n{ROWS}")


@pytest.mark.parametrize("name", ["Capacity (W)", "Ratd (W)", "rateed_w"])
def test_the_name_that_a_message_advises_keeps_the_unit(load, name):
    text = CLEAN.replace("rated_w", name)
    with pytest.raises(InputError) as refusal:
        load(text)
    advised = re.search("rename it '(.*?)'", str(refusal.value))[1]
    assert ratings(load(text.replace(name, advised))) == [8, 5]


def test_a_misspelt_limit_in_another_unit_is_not_ignored(load):
    with pytest.raises(InputError, match=r"rename it 'export_limit \(W\)'"):
        load(nodes="node,Export limt (W)\na,4600")
    with pytest.raises(InputError, match="has no unit: add it in brackets, such as W"):
        load(nodes="node,Export limit\na,4600")
    assert load(nodes="node,export_limit (W)\na,4600").nodes["a"].site.export_limit_kw == 4.6


@settings(max_examples=60, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(["node,device,kind", "Node ID,Device,KIND", "Site,Name,Type"]),
    st.sampled_from(["rated", "Rated power", "Size"]),
    st.sampled_from([("W", 1000), ("kWp", 1), ("MW", 0.001)]),
    st.sampled_from(["{} ({})", "{}_{}", "{} in {}", "{}\n,,,{}", "{}\n,,,[{}]"]),
    st.sampled_from(["", "Our sites\n\n", "# 2024\nOwner,Ann\n"]),
    st.sampled_from(",;\t"),
)
def test_known_ratings_come_back_or_are_refused(load, names, name, unit, form, above, delimiter):
    rows = f"a,a,pv,{8.5 * unit[1]:g}\nb,b,pv,{12.25 * unit[1]:g}"
    text = f"{above}{names},{form.format(name, unit[0])}\n{rows}".replace(",", delimiter)
    try:
        assert ratings(load(text)) == [8.5, 12.25]
    except InputError:
        assert name == "Size" and names[0] != "S"


def test_merged_cells(load):
    text = "Node,Device,Kind,Power (W),\n,,,Rated,Min\n"
    text += "a,a-pv,pv,8000\n,a-2,pv,1000\nb,b,battery,5000,0"
    merges = ["A1:A2", "B1:B2", "C1:C2", "D1:E1", "A3:A4"]
    fleet = load(book_of(text, *merges))
    assert [(d.id, d.rated_kw) for d in fleet.nodes["a"].devices] == [("a-pv", 8), ("a-2", 1)]
    assert fleet.devices[2].min_kw == 0
    with pytest.raises(InputError, match=r":4: rated_kw is part of a merged cell.*unmerge it"):
        load(book_of(text, *merges, "D3:D4"))
    assert ratings(load(book_of(text.replace(",a-2", "a,a-2"), *merges[:4]))) == [8, 1, 5]


def with_result(tmp_path, book, result):
    """As saved by a program that gives each formula this result."""
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as old,
        zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % result, old.read(name)))
    return (tmp_path / "new.xlsx").read_bytes()


def test_formulas(load, tmp_path):
    book = book_of(CLEAN.replace("8000", "=4000*2"))
    for unsaved in (book, with_result(tmp_path, book, 0), book_of(CLEAN.replace("a-pv", "=A2"))):
        with pytest.raises(InputError, match=r":2: the formula .* never calculated: open"):
            load(unsaved)
    assert ratings(load(with_result(tmp_path, book, 8000))) == [8, 5]
    assert ratings(load(book_of(CLEAN + "Total,,,=SUM(D2:D3)"))) == [8, 5]
    with pytest.raises(InputError, match=":2: device is the spreadsheet error '#REF!'"):
        load(CLEAN.replace("a-pv", "#REF!"))


def graph(nodes, source="a", target="b"):
    return json.dumps({"nodes": nodes, "links": [{"source": source, "target": target}]})


def test_a_graph_that_repeats_a_node(load, capsys):
    twice = [{"id": "a"}, {"id": "b", "name": "roof"}, {"id": "b", "name": "mast"}]
    assert load(links=graph(twice), suffix="json") == load()
    assert "listed more than once count once: 'b'" in capsys.readouterr().err
    named = [{"id": 1, "label": "a"}, {"id": 2, "label": "b"}, {"id": 2}]
    assert load(links=graph(named, 1, 2), suffix="json") == load()
    with pytest.raises(InputError, match="'2' is listed with the labels 'b', 'c': keep one"):
        load(links=graph([*named, {"id": 2, "label": "c"}], 1, 2), suffix="json")


NAMES = ["a", "b", "c", "d", "e"]
DAMAGE = '\n"<['
"""After the node too many. A reader that went on would complain of this instead."""
TOO_MANY = {
    "devices": {"devices": "".join(f"{n},{n},pv,1\n" for n in NAMES) + "f,f,pv,many"},
    "relays": {"nodes": "node,load_kw\nc\nd\ne\nf,many"},
    "graphml": {
        "links": "<graphml>" + "".join(f'<node id="{n}"/>' for n in NAMES) + DAMAGE,
        "suffix": "graphml",
    },
    "gml": {
        "links": "graph [" + "".join(f'node [ id "{n}" ]' for n in NAMES) + DAMAGE,
        "suffix": "gml",
    },
    "json": {"links": graph([{"id": n} for n in NAMES])[:-1] + DAMAGE, "suffix": "json"},
    "json of names": {"links": graph(NAMES), "suffix": "json"},
    "graph and devices together": {"links": graph(["a", "c", "d", "e"]), "suffix": "json"},
}


@pytest.mark.parametrize("route", TOO_MANY)
def test_the_limit_of_nodes_stops_the_reading(load, monkeypatch, route):
    for module in (members, links):
        monkeypatch.setattr(module, "MAX_NODES", 4)
    with pytest.raises(InputError, match="over the limit of 4 nodes"):
        load(**TOO_MANY[route])


def test_a_workbook_is_not_parsed_beyond_a_limit(load, monkeypatch):
    parsed, text = [], workbook._text
    monkeypatch.setattr(workbook, "_text", lambda cell: parsed.append(1) or text(cell))
    book = book_of("".join(f"n{n},d{n},pv,1\n" for n in range(1200)))
    monkeypatch.setattr(members, "MAX_NODES", 4)
    with pytest.raises(InputError, match=":5: the fleet is over the limit of 4 nodes"):
        load(book)
    assert len(parsed) < 4 * 600
    monkeypatch.setattr(records, "MAX_RECORDS", 3)
    with pytest.raises(InputError, match="over the limit of 3 rows"):
        load(book)


def test_the_limit_of_edges(load, monkeypatch):
    monkeypatch.setattr(links, "MAX_RECORDS", 1)
    with pytest.raises(InputError, match="over the limit of 1 edges"):
        load(links="graph [" + 'edge [ source "a" target "b" ]' * 2 + DAMAGE, suffix="gml")
