"""`dcn ca revoke`, from the command to the links that it ends."""

import contextlib
import shutil

import pytest

from dcn.cli import main
from dcn.errors import InputError
from dcn.node.links.manager import Peer, Policy
from dcn.node.links.revoked import Revoked
from tests.node.support import PATIENT, Recorder, address_of, credentials, reserve, until


@pytest.fixture
def ca(tmp_path, monkeypatch):
    """Runs `dcn ca`. Nodes a, m and z and the aggregator `op` have folders of those names."""
    monkeypatch.chdir(tmp_path)

    def run(action, *words):
        return main(["ca", action, "ca", *words])

    run("create")
    for id in "amz":
        run("issue", id, "--out", id)
    run("issue", "op", "--role", "aggregator", "--out", "op")
    return run


def hand_out(*folders):
    for folder in folders:
        shutil.copy("ca/ca.pem", folder)


@pytest.fixture
async def start(tmp_path):
    """Starts the holder of a folder. Only `m` listens, and the others dial it."""
    async with contextlib.AsyncExitStack() as stack:
        sock = stack.enter_context(reserve())
        address = address_of(sock)

        async def member(folder):
            def policy():
                keys = credentials(tmp_path / folder)
                peers = dict.fromkeys("az", Peer(None)) if folder == "m" else {"m": Peer(address)}
                return Policy(keys.identity, PATIENT, peers, keys, command_node=folder == "m")

            recorder = Recorder(policy())
            recorder.reload = lambda: recorder.links.update(policy())
            await recorder.links.start(sock if folder == "m" else None)
            stack.push_async_callback(recorder.links.close)
            return recorder

        yield member


@pytest.mark.parametrize(("lost", "role"), [("a", "node"), ("op", "aggregator")])
async def test_a_reload_ends_only_the_revoked_link_and_a_replacement_gets_in(ca, start, lost, role):
    shutil.copytree(lost, "lost")
    # The lost copy has an earlier certificate than the folder that names it.
    ca("renew", lost)
    m, z, thief = [await start(folder) for folder in ("m", "z", "lost")]
    await until(lambda: len(m.links.open) == 2 and thief.links.open)
    assert ca("revoke", lost) == 0
    hand_out("m")
    m.reload()
    assert list(m.links.open) == ["z"]
    refusal = f"refused: the certificate of {role} '{lost}' has been revoked"
    await until(lambda: thief.links.problems.get("m") == refusal)
    assert ca("issue", lost, "--role", role, "--out", lost) == 0
    replacement = await start(lost)
    await until(lambda: replacement.links.open)
    assert thief.events == [("up", "m"), ("down", "m")]
    assert z.events == [("up", "m")]


async def test_a_dialler_drops_a_revoked_server_and_says_no_more_to_it(ca, start):
    m, a, op = [await start(folder) for folder in ("m", "a", "op")]
    await until(lambda: a.links.open and op.links.open)
    assert ca("revoke", "--id", "m") == 0
    hand_out("a", "op")
    for dialler in (a, op):
        dialler.reload()
        assert not dialler.links.open
    problems = {"m": "the certificate of node 'm' has been revoked"}
    await until(lambda: a.links.problems == op.links.problems == problems)
    assert m.links.counters.opened == 2


async def test_an_old_list_is_noticed_and_takes_no_revocation_back(ca, start):
    ca("revoke", "a")
    hand_out("m")
    m, z = await start("m"), await start("z")
    await until(lambda: z.links.open)
    assert m.links.revocation_problem() is None
    assert "lacks revocations that m has" in z.links.revocation_problem()
    hand_out("z")
    z.reload()
    assert z.links.revocation_problem() is None

    shutil.copy("a/ca.pem", "m")
    m.reload()
    assert "has lost revocations" in m.links.revocation_problem()
    a = await start("a")
    await until(lambda: "has been revoked" in a.links.problems.get("m", ""))
    assert not a.events


def test_damage_to_the_list_is_never_taken_for_a_shorter_list(ca, tmp_path):
    ca("revoke", "a", "op")
    path, whole = tmp_path / "m/ca.pem", (tmp_path / "ca/ca.pem").read_bytes()
    lines = whole.splitlines(keepends=True)
    damaged = [b"".join(lines[:n] + lines[n + 1 :]) for n in range(3)]
    damaged += [whole[:at] + b"\xff" + whole[at + 1 :] for at in range(whole.index(b"-----"))]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(InputError, match="revoked certificates is damaged"):
            Revoked.read(path)
    for size in (0, 20, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"ca\.pem"):
            credentials(path.parent)
    path.write_bytes(whole.replace(b"\n", b"\r\n"))
    assert credentials(path.parent).revoked.count == 2


def test_a_lost_key_never_gets_another_certificate(ca, tmp_path, capsys):
    lost_key = (tmp_path / "a/key.pem").read_bytes()
    shutil.copytree("a", "old")
    ca("revoke", "a")
    hand_out("a")
    with pytest.raises(InputError, match=r"cert\.pem: revoked"):
        credentials(tmp_path / "a")
    assert ca("renew", "a") == 2
    shutil.copytree("a", "bare", ignore=shutil.ignore_patterns("cert.pem"))
    for folder in ("a", "bare"):
        assert ca("issue", "a", "--out", folder) == 0
        assert (tmp_path / folder / "key.pem").read_bytes() != lost_key
    assert ca("revoke", "old") == 0
    assert "revoked already" in capsys.readouterr().out
    new_key = (tmp_path / "a/key.pem").read_bytes()
    assert ca("renew", "a", "m") == 0
    assert (tmp_path / "a/key.pem").read_bytes() == new_key
    assert credentials(tmp_path / "a").revoked == credentials(tmp_path / "m").revoked != Revoked()


def test_an_id_stays_text_in_the_list(ca, tmp_path):
    id = "Mühle 7 -----BEGIN CERTIFICATE----- dcn-revoked %41"
    assert ca("revoke", "--id", id) == 0
    hand_out("m")
    assert credentials(tmp_path / "m").revoked.times == {("node", id): 1}


def test_an_authority_from_a_backup_erases_no_revocation(ca, capsys):
    ca("revoke", "a")
    hand_out("m")
    shutil.copy("z/ca.pem", "ca")
    assert ca("renew", "m") == 2
    assert "lists revocations that" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words", [[], ["a", "--id", "a"], ["a", "--role", "node"], ["a", "nowhere"], ["--id", ""]]
)
def test_a_slip_revokes_nothing(ca, tmp_path, words):
    assert ca("revoke", *words) == 2
    assert Revoked.read(tmp_path / "ca/ca.pem") == Revoked()
