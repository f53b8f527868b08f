"""What the programs are told of the SIDs that Linux runs."""

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.kernel.seg6 import LinuxSid
from psid_agent.dataplane.plan import endpoint, learned_sids
from psid_agent.model.addresses import Prefix
from psid_agent.validate import checking
from tests.rig.documents import document, psids, sid
from tests.rig.packets import LOCATOR, PSID

NODE_SID = LinuxSid("end", ("psp", "next-csid"), block_length=32, csid_length=16)


def entries(linux, **members):
    locators = [
        {"name": "main", "prefix": LOCATOR, "external": True, "learn_sids": True},
        {"name": "inner", "prefix": "2001:db8:c:9::/64", "external": True},
    ]
    xml = document(srv6={"locator": locators, "psid": psids(PSID), **members})
    srv6 = checking.check(checking.parse(xml, "test")).config.srv6
    learned = learned_sids.of(srv6, {Prefix.parse(text): each for text, each in linux.items()})
    configured = endpoint.local_sid_entries(srv6.local_sid, srv6.locator, {})
    return learned_sids.entries(configured, learned), learned


def test_a_learned_sid_is_as_good_as_one_described_by_hand():
    described = sid("2001:db8:c::", "end", locator="main", flavor=["psp", "next-csid"])
    found, learned = entries({LOCATOR: NODE_SID})
    assert found == entries({}, local_sid=described)[0]
    assert not learned[Prefix.parse(LOCATOR)].clashes  # though it covers the PSID


def test_a_sid_is_learned_only_if_its_own_locator_says_so():
    outside = dict.fromkeys(["2001:db8:c:9::1/128", "2001:db8:d::/48", "2001:db8::/32"], NODE_SID)
    assert entries(outside) == entries({})


def test_a_sid_that_is_a_psid_gets_the_exact_entry_that_lets_its_packets_pass():
    found, learned = entries({f"{PSID}/64": LinuxSid("end-dt46")})
    exact = layout.unpack("local_sid", found[layout.prefix_key(Prefix.parse(f"{PSID}/128"))])
    assert (exact.is_prefix, exact.is_external) == (False, True)
    assert [each.clashes for each in learned.values()] == [True]
