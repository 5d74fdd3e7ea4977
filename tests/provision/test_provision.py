import json
import re
import shutil
import stat
import subprocess
import sys

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from dcn.fleet.load import load_fleet
from dcn.node.links.tls import Credentials
from dcn.provision.certificates import Authority
from dcn.provision.names import assign_names
from dcn.settings.aggregator import load_aggregator
from dcn.settings.node import load_node

ODD_IDS = [
    "../../escape",
    "a b",
    "a/b",
    "Barn",
    "barn",
    "aggregator",
    "localhost",
    "7",
    "10.0.0.5",
    "1e3",
    "no",
    "${HOME}%n",
    'x" # y: [z]',
    "$(touch x)",
    "-rf",
    "屋根",
    "CON",
]


def differences(before, after):
    return {name for name in before.keys() | after.keys() if before.get(name) != after.get(name)}


def identity(settings):
    found = Credentials(settings.tls.ca, settings.tls.certificate, settings.tls.key).identity
    return found.id, found.role


def test_a_bundle_is_whole_wherever_it_is_copied(project, tmp_path):
    project.chain("barn", "mill", "school", protocol="lease_s = 4")
    project.provision()
    node = load_node(shutil.move(project.out / "nodes/mill", tmp_path / "pi") / "node.toml")
    room = shutil.move(project.out / "aggregator", tmp_path / "room")
    aggregator = load_aggregator(room / "aggregator.toml")
    shutil.rmtree(project.out)

    assert identity(node) == ("mill", "node")
    assert [each.address for each in node.neighbours] == ["barn:8760", "school:8760"]
    assert tuple(node.devices) == load_fleet(tmp_path / "fleet.toml").nodes["mill"].devices
    assert (node.command_node, node.protocol.lease_s, node.version) == (False, 4, 1)
    assert identity(aggregator) == ("aggregator", "aggregator")
    assert (aggregator.nodes, [each.id for each in aggregator.command_nodes]) == (3, ["barn"])
    assert len(aggregator.service.token_file.read_text().strip()) >= 32
    for secret in (node.tls.key, aggregator.tls.key, aggregator.service.token_file):
        assert stat.S_IMODE(secret.stat().st_mode) == 0o600


def test_a_bundle_holds_nothing_of_other_sites(project):
    project.chain("site-a", "site-b", "site-c")
    project.provision()
    files = project.files()

    def text(bundle):
        return b"".join(data for name, data in files.items() if name.startswith(bundle))

    assert b"battery of site-a" in text("nodes/site-a/")
    assert not re.search(b"site-c|battery of site-b", text("nodes/site-a/"))
    assert not re.search(b"site-b|site-c|battery", text("aggregator/"))
    secrets = [data for name, data in files.items() if name.endswith(("key.pem", "token"))]
    assert [text("").count(secret) for secret in secrets] == [1] * 6


def test_a_second_run_changes_nothing(project):
    project.chain("barn", "mill")
    project.provision()
    before = project.files()
    assert "0 new, 0 changed, 3 unchanged, 0 removed" in project.provision()
    assert project.files() == before


def test_a_new_site_changes_only_its_neighbour_and_the_aggregator(project):
    project.chain("barn", "mill", "shop")
    project.provision()
    before = project.files()
    project.chain("barn", "mill", "shop", "school")
    assert project.provision().splitlines()[:-1] == [
        f"new      {project.out}/nodes/school",
        f"changed  {project.out}/nodes/shop: node.toml",
        f"changed  {project.out}/aggregator: aggregator.toml",
    ]
    assert differences(before, project.files()) & before.keys() == {
        "nodes/shop/node.toml",
        "aggregator/aggregator.toml",
        "compose.yaml",
        "inventory.yml",
        "manifest.json",
    }


def test_uniform_weights_give_every_node_the_same_diameter(project):
    for ids in (["a", "b", "c"], ["a", "b", "c", "d"]):
        project.chain(*ids, protocol='weights = "uniform"')
        project.provision()
        nodes = [load_node(project.out / "nodes" / id / "node.toml") for id in ids]
        assert {node.protocol.diameter for node in nodes} == {len(ids) - 1}


def test_a_removed_site_is_named_and_its_bundle_moved_aside(project):
    project.chain("barn", "mill")
    project.provision()
    key = (project.out / "nodes/mill/key.pem").read_bytes()
    project.chain("barn")
    assert "removed  'mill'" in project.provision()
    assert f"dcn ca revoke {project.out}/ca {project.out}/removed/mill" in project.notes
    assert not (project.out / "nodes/mill").exists()
    assert (project.out / "removed/mill/key.pem").read_bytes() == key
    assert "mill" not in (project.out / "compose.yaml").read_text()
    assert "0 removed" in project.provision()


def test_an_edit_is_kept_then_defended_then_saved(project):
    project.chain("barn", "mill")
    project.provision()
    settings = project.out / "nodes/mill/node.toml"
    settings.write_text(edited := 'log_level = "debug"\n' + settings.read_text())
    assert f"kept     {settings}" in project.provision()
    before = project.files()

    project.chain("barn", "mill", "school")
    assert "nodes/mill/node.toml" in project.provision(code=2)
    assert project.files() == before

    assert f"saved    {settings}.edited" in project.provision("--overwrite")
    assert settings.with_name("node.toml.edited").read_text() == edited
    assert len(load_node(settings).neighbours) == 2


def test_a_file_that_was_there_first_is_not_overwritten(project):
    project.chain("barn")
    project.out.mkdir()
    (project.out / "compose.yaml").write_text("mine")
    assert "compose.yaml" in project.provision(code=2)
    assert project.files() == {"compose.yaml": b"mine"}


def test_the_aggregators_service_table_is_the_operators(project):
    project.chain("barn")
    project.provision()
    path = project.out / "aggregator/aggregator.toml"
    path.write_text(path.read_text() + "retention_days = 400  # for the audit\n")
    project.chain("barn", "mill")
    project.provision()
    settings = load_aggregator(path)
    assert (settings.nodes, settings.service.retention_days) == (2, 400)
    assert "for the audit" in path.read_text()


def test_a_certificate_near_its_end_is_renewed_and_a_lost_key_replaced(project):
    project.chain("barn", "mill")
    project.provision()
    Authority.load(project.out / "ca").renew(project.out / "nodes/barn", days=100)
    before = project.files()
    (project.out / "nodes/mill/key.pem").unlink()
    printed = project.provision()
    assert "nodes/barn: cert.pem\n" in printed
    assert "nodes/mill: cert.pem, key.pem\n" in printed
    changed = {"nodes/barn/cert.pem", "nodes/mill/cert.pem", "nodes/mill/key.pem"}
    assert differences(before, project.files()) == changed
    assert identity(load_node(project.out / "nodes/mill/node.toml")) == ("mill", "node")


def test_a_revocation_reaches_every_bundle_and_the_holder_gets_a_new_key(project):
    project.chain("barn", "mill")
    project.provision()
    before = project.files()
    Authority.load(project.out / "ca").revoke("mill", "node")
    assert project.provision().splitlines()[:-1] == [
        f"changed  {project.out}/nodes/barn: ca.pem",
        f"changed  {project.out}/nodes/mill: cert.pem, ca.pem, key.pem",
        f"changed  {project.out}/aggregator: ca.pem",
    ]
    assert project.files()["nodes/barn/key.pem"] == before["nodes/barn/key.pem"]
    assert "0 changed" in project.provision()


def test_a_mistake_in_the_service_table_is_named_and_nothing_is_written(project):
    project.chain("barn")
    project.provision()
    with (project.out / "aggregator/aggregator.toml").open("a") as file:
        file.write("retention = 4\n")
    before = project.files()
    project.chain("barn", "mill")
    assert "aggregator.toml: in the part from [service] on: unknown key" in project.provision(
        code=2
    )
    assert project.files() == before


@pytest.mark.parametrize("inverter", ["", "192.0.2.9"])
def test_a_simulated_meter_sees_the_load_and_never_stands_by_a_real_device(project, inverter):
    project.chain("barn", "mill")
    (project.folder / "devices.csv").write_text(
        "node,device,kind,rated_kw,address\n"
        f"barn,pv,pv,5,{inverter}\nbarn,grid,meter,,\nmill,roof,pv,5,\n"
    )
    project.sites("node,load_kw\nbarn,3\nmill,4\n")
    if inverter:
        assert "node 'barn': meter 'grid' needs an address" in project.provision(code=2)
        return
    project.provision()
    assert load_node(project.out / "nodes/barn/node.toml").load_kw == 3
    # A released node would refuse the key.
    assert "load_kw" not in (project.out / "nodes/mill/node.toml").read_text()


def test_an_authority_kept_elsewhere_is_asked_for_and_never_replaced(project, tmp_path):
    project.chain("barn")
    project.provision()
    shutil.move(project.out / "ca", tmp_path / "safe")
    before = project.files()
    project.chain("barn", "mill")
    assert "--ca" in project.provision(code=2)
    Authority.create(tmp_path / "other")
    assert "not issued by" in project.provision("--ca", tmp_path / "other", code=2)
    assert "not a certificate authority" in project.provision("--ca", tmp_path / "typo", code=2)
    assert project.files() == before
    assert "1 new" in project.provision("--ca", tmp_path / "safe")
    assert not (project.out / "ca").exists()


@pytest.mark.parametrize(
    ("manifest", "complaint"),
    [
        ('{"version": 2, "more": 1}', "upgrade dcn"),
        ("{", "not a manifest"),
        ('{"nodes": {"gone": "../ca"}}', "not a name"),
    ],
)
def test_a_manifest_that_cannot_be_trusted_is_refused(project, manifest, complaint):
    project.chain("barn")
    project.provision()
    assert json.loads((project.out / "manifest.json").read_text())["version"] == 1
    (project.out / "manifest.json").write_text(manifest)
    assert complaint in project.provision(code=2)


def test_real_addresses_go_to_the_bundles_and_never_to_the_containers(
    project, repository, tmp_path
):
    register_map = shutil.copy(repository / "configs/register-maps/battery.toml", tmp_path)
    real = {"address": {"mill": "192.0.2.9:502"}, "register_map": {"mill": "battery.toml"}}
    project.chain("barn", "mill", columns=real)
    project.sites("node,address,export_limit_kw\nbarn,192.0.2.1,40\nmill,[2001:db8::2]:9000,\n")
    project.provision()

    barn, mill = (load_node(project.out / "nodes" / id / "node.toml") for id in ("barn", "mill"))
    assert (barn.neighbours[0].address, mill.listen) == ("[2001:db8::2]:9000", "[::]:9000")
    assert (barn.site.export_limit_kw, mill.devices[0].address) == (40, "192.0.2.9:502")
    copy = mill.devices[0].register_map
    assert copy.is_relative_to(project.out / "nodes/mill")
    assert copy.read_bytes() == (tmp_path / "battery.toml").read_bytes()
    for service in yaml.safe_load((project.out / "compose.yaml").read_text())["services"].values():
        mounted = project.out / service["volumes"][0].split(":")[0]
        [settings] = mounted.glob("*.toml")
        assert not re.search("192.0.2|db8", settings.read_text())
        assert (mounted / "ca.pem").read_bytes() != barn.tls.ca.read_bytes()

    with open(register_map, "a") as file:
        file.write("# checked on site\n")
    assert "nodes/mill: node.toml, maps/battery-" in project.provision()
    assert [path.read_text()[-8:] for path in copy.parent.iterdir()] == ["on site\n"]


def test_odd_ids_stay_text(project, tmp_path):
    project.chain(*ODD_IDS)
    project.provision()
    assert {path.name for path in tmp_path.iterdir() if path.is_dir()} == {"out"}
    compose = project.out / "compose.yaml"
    services = yaml.safe_load(compose.read_text())["services"]
    del services["aggregator"]
    nodes = {
        host: load_node(project.out / service["volumes"][0].split(":")[0] / "node.toml")
        for host, service in services.items()
    }
    assert sorted(identity(node)[0] for node in nodes.values()) == sorted(ODD_IDS)
    for node in nodes.values():
        for neighbour in node.neighbours:
            assert nodes[neighbour.address.removesuffix(":8760")].id == neighbour.id
    assert set(re.findall(r"\$\{?\w*", compose.read_text())) == {"${DCN_USER"}
    # This reader follows YAML 1.2, as Compose does.
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "compose-spec", compose]
    assert subprocess.run(check).returncode == 0


@given(st.lists(st.text("aA1x.-_/ é", min_size=1) | st.text(min_size=1), unique=True, max_size=8))
def test_names_are_distinct_host_names_that_never_change(ids):
    first = assign_names(ids[::2], {})
    names = assign_names(ids, first)
    assert first.items() <= names.items()
    assert len({name.lower() for name in names.values()}) == len(ids)
    for name in names.values():
        assert re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]{0,62}", name)
        assert ".." not in name
        assert not name.replace(".", "").isdigit()
