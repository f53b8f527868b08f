"""The image under podman, started by the very command that the manual gives."""

import re

import pytest

from deploy import packages
from psid_agent import shipped
from tests.rig import debian_checks as checks
from tests.rig.debian_router import SECONDS

pytestmark = pytest.mark.timeout(2 * SECONDS)

MANUAL = next((packages.CHECKOUT / "docs").rglob("deployment.md")).read_text()
START = re.search(r"```sh\n([^`]*podman run [^`]*)```", MANUAL)[1]
PSID = "podman exec --interactive psid-agent psid"


def await_ready(debian, starts):
    debian.run(
        f"""until [ $(podman logs psid-agent 2>&1 | grep -c ^ready) = {starts} ]; do
            podman top psid-agent > /dev/null || {{ podman logs psid-agent; exit 1; }}
            sleep 10
        done"""
    )


def test_it_is_small():
    assert packages.IMAGE.stat().st_size <= 250e6  # the archive is not compressed


def test_it_starts_with_the_documented_capabilities_alone(debian):
    debian.run(f"podman load --input /mnt/{packages.IMAGE.name}")
    debian.run(START)
    await_ready(debian, 1)
    held = debian.run("podman inspect --format '{{json .EffectiveCaps}}' psid-agent")
    assert set(re.findall(r"CAP_(\w+)", held)) == set(re.findall(r"--cap-add (\w+)", START))


def test_it_forwards_and_counts(debian):
    headend = (shipped.EXAMPLES / "srv6/headend.xml").read_text()
    debian.run(f"{PSID} apply --save - <<'END'\n{headend}END")
    checks.forwards(debian)
    assert checks.counted(debian, PSID) == 1


def test_ping_works(debian):
    checks.pings(debian, PSID)


def test_a_restart_loses_no_packet_and_no_count(debian):
    with debian.traffic() as exchanges:
        debian.run("podman restart psid-agent")
        await_ready(debian, 2)
    assert checks.counted(debian, PSID) == 1 + len(exchanges)
    assert "Traceback" not in debian.run("podman logs psid-agent")
