import os
import stat
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509

from dcn.cli import main
from dcn.errors import DcnError, InputError
from dcn.node.links.tls import Credentials
from dcn.provision import certificates
from dcn.provision.certificates import Authority


@pytest.fixture
def authority(tmp_path):
    return Authority.create(tmp_path / "ca")


def credentials(folder):
    return Credentials(folder / "ca.pem", folder / "cert.pem", folder / "key.pem")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("role", ["node", "aggregator"])
@pytest.mark.parametrize("id", ["barn", "Müller, OU=aggregator/CN=x", "0", "x" * 64])
def test_a_tls_peer_reads_the_id_and_role(authority, tmp_path, id, role):
    authority.issue(id, role, tmp_path / "site")
    identity = credentials(tmp_path / "site").identity
    assert (identity.id, identity.role) == (id, role)


def test_a_pi_that_boots_in_1970_finds_both_certificates_valid(authority, tmp_path):
    authority.issue("barn", "node", tmp_path / "barn")
    for name in ("ca.pem", "cert.pem"):
        certificate = x509.load_pem_x509_certificate((tmp_path / "barn" / name).read_bytes())
        assert certificate.not_valid_before_utc.timestamp() <= 0


def test_nothing_is_issued_by_a_clock_in_the_past(authority, tmp_path, monkeypatch):
    class Unset(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime(1970, 1, 2, tzinfo=tz)

    monkeypatch.setattr(certificates, "datetime", Unset)
    with pytest.raises(DcnError, match="clock says 1970-01-02"):
        authority.issue("barn", "node", tmp_path / "barn")
    assert not (tmp_path / "barn").exists()


def test_keys_are_private_from_the_moment_they_exist(tmp_path, monkeypatch):
    modes, fill = [], certificates._fill

    def watch(descriptor, content, **options):
        if b"PRIVATE KEY" in content:
            modes.append(stat.S_IMODE(os.fstat(descriptor).st_mode))
        fill(descriptor, content, **options)

    monkeypatch.setattr(certificates, "_fill", watch)
    umask = os.umask(0)
    try:
        Authority.create(tmp_path / "ca").issue("barn", "node", tmp_path / "barn")
    finally:
        os.umask(umask)
    modes += [stat.S_IMODE(key.stat().st_mode) for key in tmp_path.glob("*/*key.pem")]
    assert modes == [0o600] * 4


@pytest.mark.parametrize("lost", [None, "ca.pem", "ca-key.pem"])
def test_an_authority_is_never_overwritten(authority, lost, capsys):
    if lost:
        (authority.directory / lost).unlink()
    before = contents(authority.directory)
    assert main(["ca", "create", str(authority.directory)]) == 2
    assert "already" in capsys.readouterr().err
    assert contents(authority.directory) == before


def test_renewal_revives_an_expired_certificate_and_keeps_the_key(authority, tmp_path):
    site = tmp_path / "room"
    authority.issue("room", "aggregator", site, days=-1)
    before = contents(site)
    assert main(["ca", "renew", str(authority.directory), str(site), "--days", "10"]) == 0
    held = authority.identify(site)
    assert (held.id, held.role) == ("room", "aggregator")
    assert timedelta(days=9) < held.expires - datetime.now(UTC) <= timedelta(days=10)
    assert {name for name, data in contents(site).items() if data != before[name]} == {"cert.pem"}
    credentials(site).require("aggregator")


def test_no_certificate_outlives_its_authority(authority, tmp_path):
    assert authority.issue("barn", "node", tmp_path / "b", days=10**12).expires == authority.expires


def test_renewal_refuses_a_strangers_certificate_and_then_renews_none(authority, tmp_path, capsys):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    authority.issue("barn", "node", ours)
    Authority.create(tmp_path / "other").issue("barn", "aggregator", theirs)
    before = contents(ours), contents(theirs)
    assert main(["ca", "renew", str(authority.directory), str(ours), str(theirs)]) == 2
    assert "not issued by" in capsys.readouterr().err
    assert (contents(ours), contents(theirs)) == before


@pytest.mark.parametrize(("id", "role"), [("mill", "node"), ("barn", "aggregator")])
def test_a_folder_is_not_issued_to_somebody_else(authority, tmp_path, id, role):
    authority.issue("barn", "node", tmp_path / "barn")
    with pytest.raises(InputError, match="belongs to node 'barn'"):
        authority.issue(id, role, tmp_path / "barn")


@pytest.mark.parametrize("id", ["", "x" * 65, "é" * 33, "two\nlines"])
def test_an_id_that_no_certificate_can_hold_is_refused(authority, tmp_path, id):
    with pytest.raises(InputError, match="1 to 64 bytes"):
        authority.issue(id, "node", tmp_path / "site")


@pytest.mark.parametrize("name", ["ca.pem", "ca-key.pem"])
def test_a_damaged_or_mixed_up_authority_is_named(authority, tmp_path, name):
    other = Authority.create(tmp_path / "other")
    (authority.directory / name).write_bytes((other.directory / name).read_bytes())
    with pytest.raises(InputError, match="not the key of"):
        Authority.load(authority.directory)
    (authority.directory / name).write_text("junk")
    with pytest.raises(InputError, match=f"{name}: not a PEM"):
        Authority.load(authority.directory)


def test_nothing_is_issued_beside_the_authoritys_key(authority):
    with pytest.raises(InputError, match="must go to no site"):
        authority.issue("barn", "node", authority.directory)
