"""What yanglint says with only the YANG module, against the corpus that the agent is held to."""

import pytest

from psid_agent.model import outline
from tests.rig.commands import yanglint
from tests.rig.corpus import DOUBTFUL, INVALID, VALID
from tests.rig.documents import document

# docs/ietf-models.md says why the module leaves these out.
ONLY_THE_AGENT_REFUSES = {
    "a label after SIDs",
    "a SID after labels",
    "the PSID as a service SID",
    "our PSID as a service SID",
    "a multicast service SID",
    "a service SID too many",
    "a service label too many",
    "a service SID of another block",
    "one service prefix twice",
    "a PSID outside its locator",
    "a PSID with no function",
    "a PSID with an argument",
    "a learned PSID under a locator",
    "a SID outside its locator",
    "a multicast SID",
    "a CSID of 48 bits",
    "end-b6-encaps with no policy",
    "a binding SID that loops",
    "replace-csid across blocks",
    "a label outside its pool",
    "learning from the SRLB",
    "T2 over the T1 of a signed probe",
    "a reflector's profile with no key",
    "two-way to nowhere",
    "two-way across IP versions",
    "a measurement with no PSID",
    "a measurement in loopback",
    "T2 over the SSID",
    "a timeout longer than the window",
    "a label as an SRv6 reflector",
    "a PSID in two groups",
    "a PSID that is a segment",
    "a prefix in two policies",
}


@pytest.fixture(scope="module")
def complaints(tmp_path_factory):
    file = tmp_path_factory.mktemp("yanglint") / "node.xml"
    cases = VALID | {name: members for name, (members, _) in (DOUBTFUL | INVALID).items()}
    found = {}
    for name, members in cases.items():
        file.write_text(document(**members))
        if (result := yanglint(file, "--type=config")).returncode:
            found[name] = result.stderr
    return found


def test_it_refuses_what_the_agent_refuses_and_nothing_else(complaints):
    assert complaints.keys() - INVALID.keys() == set()
    assert INVALID.keys() - complaints.keys() == ONLY_THE_AGENT_REFUSES


def test_every_must_has_a_case_which_the_agent_s_own_rules_refuse_too(complaints):
    musts = (must for each in outline.statements().values() for must in each.search("must"))
    messages = {must.search_one("error-message").arg for must in musts}
    assert {each for each in messages if each not in "".join(complaints.values())} == set()
