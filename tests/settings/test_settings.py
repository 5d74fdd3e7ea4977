"""node.toml and aggregator.toml."""

import subprocess
import sys
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcn.errors import InputError
from dcn.files.toml_file import dumps
from dcn.fleet.examples import example_path
from dcn.settings.aggregator import load_aggregator
from dcn.settings.fields import split_address
from dcn.settings.node import load_node
from dcn.settings.write import to_toml

NEIGHBOUR = '[[neighbours]]\nid = "b"\naddress = "127.0.0.1:1"\n'
DEVICE = '[[devices]]\nid = "d"\nkind = "battery"\nrated_kw = 5\n'
WIRED = DEVICE + 'address = "127.0.0.1:502"\n'


@pytest.mark.parametrize(
    ("rest", "line", "cause"),
    [
        ("lisen = 1", 2, "unknown key 'lisen' (did you mean 'listen'?)"),
        ("lease_s = 5", 2, "belongs under protocol"),
        ("[protocol]\ncommand_node = true", 3, "belongs at the top"),
        ("[site]\nexport_limit = 5", 3, "needs its unit"),
        ("\n[protocol]\n# a comment\nlease_s = nan", 5, "must be a finite number"),
        ("protocol.lease_s = 0", 2, "at least 1"),
        ("protocol = { weights = 'star' }", 2, "'tree' or 'uniform', not 'star'"),
        ("[protocol]\nlease_s = true", 3, "not true or false"),
        ("[protocol]\nlease_s = 10s", 3, "write the number alone"),
        ("[protocol]\nlease_s = 1,5", 3, "decimal point"),
        ("log_level = “info”", 2, "straight quotes"),
        ('id = "b"', 2, "set twice"),
        ("newer_key = 1\nversion = 2", 3, "upgrade dcn"),
        ('listen = "127.0.0.1"', 2, "has no port"),
        ('listen = "127.0.0.1:70000"', 2, "above 65535"),
        ('listen = "ws://127.0.0.1:1"', 2, "is not host:port"),
        ('listen = "0.0.0.0:8760"', 2, "needs TLS"),
        (NEIGHBOUR.replace("127.0.0.1", "pi.example"), 4, "needs TLS"),
        (NEIGHBOUR + NEIGHBOUR, 6, "duplicate id 'b'"),
        (NEIGHBOUR.replace('"b"', '"a"'), 3, "its own neighbour"),
        (NEIGHBOUR.replace('"b"', '"@1"'), 3, "marks an aggregator"),
        (NEIGHBOUR.replace('"b"', f'"{"x" * 65}"'), 3, "longer than 64"),
        (
            "neighbours = [\n{ id = 'b', address = 'localhost' },\n{ address = 'x' },\n]",
            4,
            "is missing",
        ),
        (DEVICE + DEVICE, 7, "duplicate id 'd'"),
        (WIRED + WIRED.replace('"d"', '"e"'), 11, "both unit 1"),
        (DEVICE + "min_kw = 6", 2, "above rated_kw"),
        (DEVICE + DEVICE + "[devices.simulation]\nrespons_s = 1", 11, "'response_s'"),
    ],
)
def test_a_bad_node_file_names_line_and_cause(tmp_path, rest, line, cause):
    path = tmp_path / "node.toml"
    path.write_text(f'id = "a"\n{rest}\n', encoding="utf-8")
    with pytest.raises(InputError) as caught:
        load_node(path)
    assert str(caught.value).startswith(f"{path}:{line}: ")
    assert cause in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_toml_as_windows_saves_it(tmp_path, encoding):
    path = tmp_path / "node.toml"
    path.write_bytes('id = "Zoë"\r\ncommand_node = true\r\n'.encode(encoding))
    assert (load_node(path).id, load_node(path).command_node) == ("Zoë", True)


def test_a_legacy_code_page_matters_only_in_values(tmp_path):
    path = tmp_path / "node.toml"
    path.write_bytes('# W/m²\nid = "a"\n'.encode("cp1252"))
    assert load_node(path).id == "a"
    path.write_bytes('id = "Zoë"\n'.encode("cp1252"))
    with pytest.raises(InputError, match=":1: the text is not UTF-8"):
        load_node(path)


def test_paths_are_relative_to_the_file(tmp_path):
    path = tmp_path / "node.toml"
    tls = "[tls]\nca = 'keys\\ca.pem'\ncertificate = 'cert.pem'\nkey = '/etc/key.pem'\n"
    path.write_text(f'id = 7\nlisten = "[::]:1"\n{tls}{DEVICE}register_map = "map.toml"\n')
    node = load_node(path)
    assert (node.id, split_address(node.listen)) == ("7", ("::", 1))
    assert (node.tls.ca, str(node.tls.key)) == (tmp_path / "keys/ca.pem", "/etc/key.pem")
    assert node.devices[0].register_map == tmp_path / "map.toml"


def test_plaintext_off_loopback_takes_an_explicit_setting(tmp_path):
    path = tmp_path / "aggregator.toml"
    text = 'nodes = 1\ncommand_nodes = [{ id = "a", address = "pi.example" }]\n'
    path.write_text(text)
    with pytest.raises(InputError, match=r":2: .*allow_plaintext"):
        load_aggregator(path)
    path.write_text(text + "allow_plaintext = true\n")
    settings = load_aggregator(path)
    assert settings.command_nodes[0].address == "pi.example:8760"
    assert settings.service.journal == tmp_path / "journal.sqlite"


@pytest.mark.parametrize(
    ("name", "load"),
    [("node.toml", load_node), ("node-shop.toml", load_node), ("aggregator.toml", load_aggregator)],
)
def test_settings_survive_being_written(tmp_path, name, load):
    settings = load(example_path("three-nodes") / name)
    (tmp_path / name).write_text(to_toml(settings))
    assert load(tmp_path / name) == settings


@given(st.text(), st.floats(allow_nan=False, allow_infinity=False))
def test_any_text_stays_text_in_toml(text, number):
    data = {"a": text, "rows": [{"b": [text, number], "inner": {"c": True}}]}
    assert tomllib.loads(dumps(data)) == data


def test_the_wrong_file_is_called_that(tmp_path):
    folder = example_path("three-nodes")
    for path, cause in [
        (folder / "fleet.toml", "a fleet file, not a node file"),
        (folder / "devices.csv", "this is a table"),
        (folder, "a folder"),
        (tmp_path / "absent.toml", "no such file"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_node(path)


def test_loading_needs_no_heavy_library():
    script = (
        "import sys, dcn.cli.check\n"
        "assert not {'numpy', 'networkx', 'openpyxl', 'cryptography'} & sys.modules.keys()"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
