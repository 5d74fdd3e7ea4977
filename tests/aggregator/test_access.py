"""Named tokens, HTTPS, connections that say nothing, and the schema."""

import asyncio
import shutil
import signal
import socket
import ssl
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from starlette.responses import PlainTextResponse

from aggregator.service.http import server
from dcn.provision.certificates import Authority
from tests.aggregator.support import (
    HOST,
    PATIENCE_S,
    TOKEN,
    Service,
    in_seconds,
    wait_for,
    with_token,
)


def make_certificate(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "fleet.example")])
    now = datetime.now(UTC)
    span = (now - timedelta(days=1), now + timedelta(days=1))
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *span)
    pem = serialization.Encoding.PEM
    (folder / "web.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    plain = (serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "web.key").write_bytes(key.private_bytes(pem, *plain))


def bearer(name):
    return {"Authorization": f"Bearer the-own-token-of-{name}"}


@pytest.fixture(scope="module")
def service(fleet, tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    make_certificate(folder)
    for name in ("ann", "wall"):
        (folder / name).write_text(f"the-own-token-of-{name}")
    config = fleet.config(
        folder,
        token_file=with_token(folder),
        tokens=[
            {"name": "ann", "file": "ann", "access": "command"},
            {"name": "wall", "file": "wall"},
        ],
        tls_certificate="web.pem",
        tls_key="web.key",
    )
    service = Service(config, token=TOKEN)
    try:
        yield service.start()
    finally:
        service.close()


def test_the_journal_says_who_gave_each_order_and_from_where(cli, service, monkeypatch):
    config = ["--config", service.config]
    monkeypatch.setenv("LOGNAME", "bob")
    assert cli("send", "1kW", "--json", *config).json["journalled"]
    cli("send", "2kW", "--token-file", service.config.with_name("ann"), *config)
    cli("send", "3kW", "--direct", *config)
    wait_for(lambda: service.fleet()["command_kw"] == 3)
    direct, named, shared = service.get("commands")[:3]
    assert [each["who"] for each in (shared, named, direct)] == ["token", "ann", "bob"]
    assert named["origin"].startswith("127.")
    assert socket.gethostname().startswith(direct["origin"])


def test_a_read_only_token_reads_everything_and_changes_nothing(cli, service):
    before = service.send(5)["sequence"]
    for path, operations in service.get("openapi.json")["paths"].items():
        path = path.format(table="totals", id=1)
        for method in operations:
            answer = service.http.request(method, path, json={}, headers=bearer("wall"))
            assert answer.status_code == (200 if method == "get" else 403), path
    as_wall = ["--token-file", service.config.with_name("wall"), "--config", service.config]
    assert cli("status", *as_wall).code == 0
    for words in (["release"], ["send", "1kW", "--at", in_seconds(60)]):
        assert "the token of wall is read-only" in cli(*words, *as_wall).err
    assert service.fleet()["sequence"] == before


def test_the_token_goes_only_to_the_certificate_in_the_settings(cli, service, tmp_path):
    assert service.url.startswith("https://")
    with pytest.raises(httpx.TransportError):
        service.http.get(service.url.replace("https", "http"))
    for name in ("aggregator.toml", "token"):
        shutil.copy(service.config.with_name(name), tmp_path)
    make_certificate(tmp_path)
    outcome = cli("status", "--json", "--config", tmp_path / "aggregator.toml")
    assert not outcome.json["service"]
    assert "does not show the certificate in" in outcome.err


def test_a_reload_takes_a_new_certificate_and_shuts_out_an_old_token(service):
    folder = service.config.parent
    make_certificate(folder)
    (folder / "ann").write_text("the-own-token-of-someone")
    service.process.send_signal(signal.SIGHUP)
    wait_for(lambda: service.http.get("api/v1/status", headers=bearer("ann")).status_code == 401)
    port = int(service.url.rstrip("/").rsplit(":", 1)[1])
    assert ssl.get_server_certificate((HOST, port)) == (folder / "web.pem").read_text()
    (folder / "ann").write_text("the-own-token-of-ann")


async def test_connections_that_never_finish_a_request_lock_nobody_out(monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 4)
    sock = socket.create_server((HOST, 0))
    writers = []

    async def connect(data):
        reader, writer = await asyncio.open_connection(*sock.getsockname())
        writers.append(writer)
        writer.write(data)
        return reader

    whole = b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"
    async with asyncio.timeout(PATIENCE_S), server.serving(PlainTextResponse("!"), sock, None):
        silent = [await connect(b"") for _ in range(8)]
        assert await (await connect(whole)).readuntil(b"!")
        assert await silent[0].read() == b""

        monkeypatch.setattr(server, "REQUEST_S", 0.2)
        half_a_body = b"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{"
        for data in (b"", b"GET / HT", half_a_body, whole + b"G"):
            reader = await connect(data)
            await reader.read()
            assert reader.at_eof()
        for writer in writers:
            writer.close()


def test_a_certificate_near_its_end_is_an_alarm(new_fleet, new_service, tmp_path):
    authority = Authority.create(tmp_path / "ca")

    def tls(id, role, days=10):
        authority.issue(id, role, tmp_path / f"tls-{id}", days=days)
        names = {"ca": "ca.pem", "certificate": "cert.pem", "key": "key.pem"}
        return {key: tmp_path / f"tls-{id}" / name for key, name in names.items()}

    service = new_service(new_fleet(tls=tls).config(tmp_path)).start(healthy=False)
    assert service.alarms() == ["no_contact", "certificate"]
    assert "renew it and reload" in service.get("status")["alarms"][1]["message"]
    tls("aggregator", "aggregator", days=300)
    service.process.send_signal(signal.SIGHUP)
    wait_for(lambda: service.alarms() == ["no_contact"])


def test_schemathesis_finds_nothing(fleet, new_service, tmp_path):
    pytest.importorskip("schemathesis", reason="schemathesis is not installed")
    config = fleet.config(tmp_path, token_file=with_token(tmp_path))
    service = new_service(config, token=TOKEN).start()
    words = ["run", f"{service.url}api/v1/openapi.json", "--checks", "all", "--seed", "1"]
    words += ["--header", f"Authorization: Bearer {TOKEN}", "--max-examples", "5"]
    words += ["--phases", "coverage,fuzzing", "--suppress-health-check", "all"]
    done = subprocess.run(
        [sys.executable, "-m", "schemathesis.cli", *words],
        cwd=tmp_path,
        env={"NO_PROXY": "*"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert service.get("commands")
