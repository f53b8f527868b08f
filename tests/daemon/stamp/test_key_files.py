"""A STAMP key in a file: which files are taken, and what the probes are then signed with."""

import hmac
import os
import shutil

import pytest
from scapy.layers.inet import UDP

from psid_agent.instance import write_private
from tests.rig.commands import psid
from tests.rig.documents import policy, psids
from tests.rig.packets import FAR, NEW_PSID, NEXT, PSID
from tests.rig.rpc_errors import refused
from tests.rig.waiting import eventually

KEY, NEW_KEY = b"a key of sufficient length", b"another key, just as long"
PROBING = {
    "policy": policy("p", [], [NEXT, FAR]),
    "stamp": {
        "profile": {"name": "f", "interval": 50, "key_file": "gold"},
        "session": {"name": "s", "policy": "p", "profile": "f"},
    },
}


@pytest.fixture
def file(xdp_router):
    keys = xdp_router.agent.instance.keys
    yield keys / "gold"
    xdp_router.configure()
    keys.unlink() if keys.is_symlink() else shutil.rmtree(keys)
    keys.mkdir()


def signs_with(router, key):
    router.east.raw()
    payload = bytes(router.east.receive(1)[0][UDP])[8:]
    return payload[96:112] == hmac.digest(key, payload[:96], "sha256")[:16]


def session(router):
    return router.state("<stamp/>")["stamp"]["session"][0]


@pytest.mark.parametrize(
    ("key", "ending"), [(KEY, b""), (b" " * 16, b"\n"), (bytes(range(256)), b"\r\n")], ids=range(3)
)
def test_probes_are_signed_with_the_file_s_content_less_one_newline(xdp_router, file, key, ending):
    write_private(file, key + ending)
    xdp_router.configure(**PROBING)
    assert signs_with(xdp_router, key)
    assert "key-error" not in session(xdp_router)


def replaced_by(make):
    def spoil(file):
        file.unlink()
        make(file)

    return spoil


def link_the_directory(file):
    file.parent.rename(moved := file.parent.with_name("elsewhere"))
    file.parent.symlink_to(moved)


UNFIT = {
    "does not exist": lambda file: file.unlink(),
    "is empty": lambda file: file.write_bytes(b"\n"),
    "is too short": lambda file: file.write_bytes(KEY[:15] + b"\n"),
    "is too long": lambda file: file.write_bytes((KEY * 10)[:257]),
    "is open to other users": lambda file: file.chmod(0o640),
    "does not belong to the agent's user": lambda file: os.chown(file, 65534, -1),
    "is not a regular file": replaced_by(os.mkfifo),
    "is a symbolic link": replaced_by(lambda file: file.symlink_to("../ssh_host_ed25519_key")),
    "has another name": lambda file: file.with_name("other").hardlink_to(file),
    "is in a directory that is a symbolic link": link_the_directory,
}


@pytest.mark.parametrize("reason", UNFIT)
def test_a_commit_that_names_an_unfit_file_is_refused_whole(xdp_router, file, reason):
    xdp_router.configure()
    write_private(file, KEY)
    UNFIT[reason](file)
    with refused("invalid-value", "operation-failed") as refusal:
        xdp_router.edit(srv6={"psid": psids(NEW_PSID)}, **PROBING)
    assert f"keys/gold in the state directory {reason}" in refusal.value.message
    assert "key-file" in refusal.value.path
    assert KEY[:15].decode() not in refusal.value.message + xdp_router.agent.log.read_text()
    assert NEW_PSID not in xdp_router.stored()
    assert xdp_router.east.raw() == []


def test_a_replaced_file_takes_effect_and_a_lost_one_leaves_its_key(xdp_router, file):
    write_private(file, KEY)
    xdp_router.configure(**PROBING)
    write_private(file, NEW_KEY)
    eventually(lambda: signs_with(xdp_router, NEW_KEY))

    file.unlink()
    error = eventually(lambda: session(xdp_router).get("key-error"))
    assert error.endswith("does not exist; probes keep the last key")
    assert signs_with(xdp_router, NEW_KEY)


def test_without_its_file_an_agent_starts_says_so_and_sends_no_probe(own_router):
    router, instance = own_router, own_router.agent.instance
    write_private(instance.keys / "gold", KEY)
    router.configure(**PROBING)
    router.stop()
    shutil.rmtree(instance.keys)
    router.east.raw()

    router.start()

    error = "keys/gold in the state directory does not exist; no probes are sent"
    assert error in session(router)["key-error"]
    assert "status" not in session(router)["candidate-path"][0]["segment-list"][0]
    assert error in psid("show", "stamp", f"--state-dir={instance.state_dir}").stdout
    assert router.agent.log.read_text().count(error) == 1
    assert "error" not in router.state("<dataplane/>")["dataplane"]
    assert router.east.raw() == []
    router.edit(srv6={"psid": psids(NEW_PSID)}, stamp={"profile": {"name": "f", "dscp": 8}})
    assert router.counts(PSID)
    assert router.counts(NEW_PSID)

    write_private(instance.keys / "gold", NEW_KEY)
    eventually(lambda: "key-error" not in session(router))
    assert signs_with(router, NEW_KEY)
