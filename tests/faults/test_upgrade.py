"""One release takes over from another: programs, counters, YANG modules and the state directory."""

import json
import re
import shutil
import struct
import tarfile
from ipaddress import IPv6Address
from pathlib import Path

import pytest

from psid_agent import shipped
from psid_agent.dataplane.ebpf.libbpf import CPUS
from psid_agent.errors import PsidError
from psid_agent.lab import readings
from tests.rig import bystanders, maps
from tests.rig.commands import psid
from tests.rig.documents import psids
from tests.rig.flow import Flow
from tests.rig.packets import DT46, NEW_PSID, OTHER_PSID, PSID, srv6
from tests.rig.router import Router

OLD_REVISION = "2020-01-01"


def program_id(router):
    (link,) = json.loads(router.node.run("ip", "-json", "link", "show", "to-west"))
    return link["xdp"]["prog"]["id"]


@pytest.fixture
def older_release(tmp_path):
    """The PYTHONPATH of a copy of this release, whose model is older and lacks a leaf."""
    shutil.copytree(shipped.PACKAGE, tmp_path / "agent/psid_agent")
    shutil.copytree(shipped.YANG, tmp_path / "yang")
    shutil.copy(shipped.YANG.parent / "pyproject.toml", tmp_path)
    for file in (tmp_path / "yang").glob("path-segment*.yang"):
        text = re.sub(
            r"(revision(?:-date)?) \d{4}-\d\d-\d\d", rf"\1 {OLD_REVISION}", file.read_text()
        )
        file.write_text(text.replace("leaf description {", "leaf note {"))
    return str(tmp_path / "agent")


def test_an_upgrade_swaps_programs_and_model_and_keeps_packets_counts_and_data(
    lab, older_release, monkeypatch
):
    router = Router(lab)
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", older_release)
        router.start().configure()
    router.session.copy_config("running", "startup")
    router.edit(srv6={"psid": psids(NEW_PSID)})
    before = program_id(router)

    with bystanders.unharmed(router):
        assert router.stop() == 0
        router.start()

    assert program_id(router) != before
    assert f"updated path-segment from revision {OLD_REVISION}" in router.agent.log.read_text()
    assert router.stored() == {PSID, OTHER_PSID, NEW_PSID}
    assert router.stored("startup") == {PSID, OTHER_PSID}
    router.edit(srv6={"psid": psids(PSID, description="new in this revision")})

    router.stop()
    monkeypatch.setenv("PYTHONPATH", older_release)
    with pytest.raises(PsidError, match="from a later release"):
        router.start()


def test_counters_move_into_a_map_of_another_size_under_traffic(own_router):
    router = own_router
    router.edit(policy=bystanders.POLICIES)
    router.forward(srv6([DT46], OTHER_PSID))
    with Flow(router, *bystanders.PACKETS) as flow:
        router.stop()
        router.agent.options.append("--max-psids=1000")
        router.start()

    assert "moved the counters of srv6_psids" in router.agent.log.read_text()
    assert flow.lost() == {}
    assert router.counted() == {PSID: flow.rounds, OTHER_PSID: 1}


def test_counters_of_a_shorter_struct_are_carried_over(own_router):
    router = own_router
    router.stop()
    shape = maps.pinned(router, "srv6_psids").shape
    old = maps.create(shape._replace(value_size=16, max_entries=8))
    old.set(IPv6Address(PSID).packed, struct.pack("QQ", 7, 700) * CPUS)
    old.pin(maps.pin(router, "srv6_psids"))

    router.start()

    assert readings.received(router.state())[PSID][:2] == (7 * CPUS, 700 * CPUS)
    assert router.counts(PSID)


def test_a_state_directory_of_format_1_opens(lab, xdp_router):
    """The archive stands for what users have on disk, so it is never made again.

    It leaves out the keys, and the modules of the IETF and sysrepo, which any agent has.
    """
    router = Router(lab)
    with tarfile.open(Path(__file__).with_name("state-format-1.tar.xz")) as archive:
        archive.extractall(router.agent.instance.state_dir, filter="tar")
    for module in xdp_router.agent.instance.repository.glob("yang/*"):
        if not module.name.startswith(("path-segment", "notifications")):
            shutil.copy(module, router.agent.instance.repository / "yang")

    router.start()

    assert router.stored() == router.stored("startup") == {PSID, OTHER_PSID}
    assert router.counts(PSID)
    assert router.stop() == 0


@pytest.mark.parametrize(
    ("marker", "complaint"), [('{"format": 99}', "has format 99"), ("{", "format.json is damaged")]
)
def test_a_state_directory_of_an_unknown_format_is_left_alone(tmp_path, marker, complaint):
    (tmp_path / "format.json").write_text(marker)
    result = psid("certificate", "reader", f"--state-dir={tmp_path}", f"--out={tmp_path}")
    assert (result.returncode, complaint in result.stderr) == (1, True)
    assert [file.read_text() for file in tmp_path.iterdir()] == [marker]
