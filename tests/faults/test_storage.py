"""Full disks, damaged files, a second agent and a reboot."""

import shutil
import subprocess
from contextlib import contextmanager, suppress

import pytest
from ncclient.operations import RPCError

from psid_agent import linux
from psid_agent.errors import PsidError
from tests.rig import bystanders, generations, maps
from tests.rig.commands import psid
from tests.rig.documents import document, psids
from tests.rig.flow import Flow
from tests.rig.packets import NEW_PSID, OTHER_PSID, PSID
from tests.rig.router import Router
from tests.rig.subscribers import sysrepocfg


@pytest.fixture
def on_small_disks(lab):
    """A router whose state directory and run directory are small file systems of their own."""
    router = Router(lab)
    disks = router.agent.instance.state_dir, router.agent.instance.run_dir
    for disk in disks:
        disk.mkdir(parents=True)
        linux.mount("tmpfs", disk, "tmpfs", data="size=8m,mode=700")
    try:
        router.start().configure()
        yield router
        assert router.stop() == 0
    finally:
        subprocess.run(["umount", "--lazy", *disks], check=True)


@contextmanager
def full(disk):
    filler = disk / "filler"
    with suppress(OSError):
        filler.write_bytes(bytes(9 << 20))
    assert shutil.disk_usage(disk).free == 0
    yield
    filler.unlink()


def test_a_full_disk_refuses_a_save_and_keeps_the_last_one(on_small_disks):
    router = on_small_disks
    router.session.copy_config("running", "startup")
    with bystanders.unharmed(router):
        with full(router.agent.instance.state_dir):
            router.edit(srv6={"psid": psids(NEW_PSID)})
            with pytest.raises(RPCError, match="has 0 KiB free"):
                router.session.copy_config("running", "startup")
            other_client = sysrepocfg(router.agent, document(), "-d", "startup", action="--import")
            assert other_client.returncode != 0
            assert router.stored("startup") == {PSID, OTHER_PSID}

            router.stop()
            assert NEW_PSID in router.start().stored()
        router.session.copy_config("running", "startup")
        assert router.stored("startup") == {PSID, OTHER_PSID, NEW_PSID}


def test_a_commit_that_cannot_be_stored_is_refused(on_small_disks):
    router = on_small_disks
    router.session.edit_config(generations.step(0, 1), target="running")
    with bystanders.unharmed(router, generations.PACKET) as flow:
        with full(router.agent.instance.run_dir):
            with pytest.raises(RPCError, match="has 0 KiB free"):
                router.session.edit_config(generations.step(1, 2), target="running")
            assert maps.psids(router) == router.stored()
            assert generations.of_psids(router.stored()) == generations.in_force(flow) == 1
        router.session.edit_config(generations.step(1, 2), target="running")
        assert generations.in_force(flow) == 2


def test_a_damaged_datastore_file_is_named_and_kept_and_forwarding_goes_on(own_router):
    router, instance = own_router, own_router.agent.instance
    running = instance.shared_memory / "sr_path-segment.running"
    startup = instance.repository / "data/path-segment.startup"

    def start_is_refused(file, content):
        router.agent.log.write_text("")
        with pytest.raises(PsidError, match=f"psid: {file} is damaged"):
            router.start()
        assert file.read_bytes() == content

    with bystanders.unharmed(router):
        router.session.copy_config("running", "startup")
        router.stop()
        saved = startup.read_bytes()

        running.write_bytes(b"")
        start_is_refused(running, b"")

        shutil.rmtree(instance.shared_memory)  # as the message advises
        startup.write_bytes(saved[:500])
        start_is_refused(startup, saved[:500])

        startup.write_bytes(saved)
        shutil.rmtree(instance.shared_memory)  # sysrepo has copied the damage into running
        assert router.start().stored() == {PSID, OTHER_PSID}


def test_damage_to_startup_is_reported_before_a_reboot_needs_it(own_router):
    startup = own_router.agent.instance.repository / "data/path-segment.startup"
    own_router.stop()
    startup.write_bytes(b"\xff{")
    assert own_router.start().stored() == {PSID, OTHER_PSID}
    assert f"ERROR {startup} is damaged" in own_router.agent.log.read_text()
    assert startup.read_bytes() == b"\xff{"


def test_half_a_file_from_a_killed_writer_is_in_nobody_s_way(xdp_router):
    router, instance = xdp_router, xdp_router.agent.instance
    (instance.shared_memory / "sr_path-segment.running.tmp").write_text('{"path-')
    (instance.repository / "data/path-segment.startup.tmp").write_text('{"path-')
    router.edit(srv6={"psid": psids(NEW_PSID)})
    router.session.copy_config("running", "startup")
    assert router.stored("startup") == {PSID, OTHER_PSID, NEW_PSID}


def test_a_second_agent_is_refused_even_with_a_run_directory_of_its_own(xdp_router):
    """So it is in a container that is given the first one's volume."""
    own_run_dir = f'mount -t tmpfs tmpfs {xdp_router.agent.instance.run_dir} && exec "$@"'
    with bystanders.unharmed(xdp_router):
        for wrapper in ([], ["unshare", "--mount", "sh", "-c", own_run_dir, "sh"]):
            command = [*wrapper, *xdp_router.agent.command]
            second = subprocess.run(command, capture_output=True, text=True, timeout=60)
            assert second.returncode == 1
            assert "is already running on" in second.stderr


def test_after_a_reboot_traffic_takes_the_saved_paths_again(own_router):
    router = own_router
    router.session.edit_config(generations.step(0, 1), target="running")
    router.session.copy_config("running", "startup")
    router.session.edit_config(generations.step(1, 2), target="running")
    with Flow(router, generations.PACKET) as flow:
        router.stop()
        assert psid("cleanup", f"--state-dir={router.agent.instance.state_dir}").returncode == 0
        shutil.rmtree(router.agent.instance.run_dir)

        router.start()
        assert generations.in_force(flow) == generations.of_psids(maps.psids(router)) == 1
