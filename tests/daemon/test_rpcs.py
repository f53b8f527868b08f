"""allocate-psid, and the reports of unknown PSIDs."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

from lxml import etree

from psid_agent.lab.agents import Credentials
from psid_agent.model import NAMESPACE
from tests.rig.documents import numbered_psids, psids, sid
from tests.rig.packets import DT46, LOCATOR, NEW_PSID, UPSTREAM, srv6
from tests.rig.router import Router
from tests.rig.rpc_errors import refused
from tests.rig.subscribers import in_sysrepo


def allocate(session, parameters="<locator>main</locator>"):
    request = etree.fromstring(f'<allocate-psid xmlns="{NAMESPACE}">{parameters}</allocate-psid>')
    return etree.fromstring(session.dispatch(request).xml.encode()).findtext("{*}psid")


def test_allocation_takes_the_next_function_that_no_sid_or_psid_has(router):
    router.edit(srv6={"psid": psids("2001:db8:c:2::")})  # and End has function 1
    psid = allocate(router.session, "<locator>main</locator><description>a &amp; b</description>")
    assert psid == "2001:db8:c:3::"
    (entry,) = router.state(f"<srv6><psid><id>{psid}</id></psid></srv6>")["srv6"]["psid"]
    assert (entry["locator"], entry["description"]) == ("main", "a & b")
    assert router.counts(psid)


def test_allocation_keeps_clear_of_next_csid_s_node_numbers(router):
    router.edit(srv6={"local_sid": sid("2001:db8:c::", "end", locator="main", flavor="next-csid")})
    assert allocate(router.session) == "2001:db8:c:e001::"


def test_each_label_pool_gives_its_lowest_free_label(xdp_router):
    router = xdp_router
    router.edit(
        mpls={"srlb": {"upper_bound": 15001}, "local_label": {"label": 15000, "action": "pop"}}
    )
    pools = "srlb", "srgb", "srgb", "dynamic"
    labels = [allocate(router.session, f"<pool>{pool}</pool>") for pool in pools]
    assert labels == ["15001", "16000", "16001", "24000"]
    with refused("resource-denied"):
        allocate(router.session, "<pool>srlb</pool>")
    router.call("clear-counters", "<psid>24000</psid>")


def test_concurrent_callers_get_different_psids_until_the_space_is_used_up(router):
    router.edit(
        srv6={"locator": {"name": "tiny", "prefix": "2001:db8:f::/48", "function_length": 4}}
    )

    def five(_):
        with router.agent.connect() as session:
            return [allocate(session, "<locator>tiny</locator>") for _ in range(5)]

    with ThreadPoolExecutor(3) as pool:
        allocated = {psid for batch in pool.map(five, range(3)) for psid in batch}
    assert allocated == {f"2001:db8:f:{n:x}000::" for n in range(1, 16)}
    with refused("resource-denied") as error:
        allocate(router.session, "<locator>tiny</locator>")
    assert "all 15 functions of locator 'tiny' are in use" in error.value.message
    with refused("invalid-value"):
        allocate(router.session, "<locator>none</locator>")


def test_allocation_needs_the_caller_s_right_to_write(lab):
    router = Router(lab, Credentials(lab.directory).option("viewer")).start()
    router.configure(srv6={"locator": {"name": "main", "prefix": LOCATOR}})
    with router.agent.connect("viewer") as viewer, refused("access-denied"):
        allocate(viewer)
    assert len(router.stored()) == 2


def test_unknown_psids_are_listed_with_their_source_and_reported_sparingly(own_router):
    router = own_router
    with router.notifications("unknown-psids") as reports:
        router.west.send(*[srv6([DT46], NEW_PSID)] * 3)
        report = reports()
        assert (report["id"], report["source"], report["packets"]) == (NEW_PSID, UPSTREAM, "3")
        router.west.send(*(srv6([DT46], psid) for psid in numbered_psids(300)))
        assert reports(2) is None
        assert reports() is not None
    assert len(router.state()["srv6"]["unknown-psid"]) == 64

    router.call("clear-counters")
    router.west.send(srv6([DT46], NEW_PSID))
    router.edit(srv6={"psid": psids(NEW_PSID)})
    assert "unknown-psid" not in router.state()["srv6"]


def test_a_sysrepo_client_allocates_unless_a_rollback_would_undo_it(xdp_router, tmp_path):
    request = tmp_path / "request.xml"
    request.write_text(f'<allocate-psid xmlns="{NAMESPACE}"><pool>srlb</pool></allocate-psid>')
    command = in_sysrepo(xdp_router.agent, "sysrepocfg", f"--rpc={request}")

    xdp_router.session.commit(confirmed=True)
    refusal = subprocess.run(command, capture_output=True, text=True)
    xdp_router.session.cancel_commit()

    assert "a confirmed commit is under way" in refusal.stderr
    assert "15000" in subprocess.check_output(command, text=True)
