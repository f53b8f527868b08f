"""The agent must do to each packet what Linux's own routes do, but for the listed DIFFERENCES."""

import os

import pytest

from tests.rig import guest, outcomes, twins
from tests.rig import traffic_cases as cases
from tests.rig.differences import DIFFERENCES, is_sent
from tests.rig.outcomes import IPV6, Error, Sent, patched
from tests.rig.traffic_cases import EGRESS, LABELLED, POPPED, SRV6

SEED = int(os.environ.get("PSID_SEED", "1"))
MIXED = int(os.environ.get("PSID_MIXED_CASES", "500"))
BATCH = 500

OWN_ADDRESSES = {twins.SOURCE, *(link.address(v, 1) for link in twins.LINKS for v in (4, 6))}


class Oracle:
    def __init__(self, linux):
        self._linux, self._known = linux, {}

    def learn(self, many):
        """Many at once, which is quicker."""
        new = [case for case in dict.fromkeys(many) if case not in self._known]
        arrived = self._linux.exchange([case.burst for case in new])
        self._known |= zip(new, map(outcomes.read, arrived), strict=True)

    def expect(self, backend, case, start=0):
        for at, (applies, rule, backends) in enumerate(DIFFERENCES[start:], start + 1):
            if backend in backends and applies(case):
                return rule(case, lambda other, at=at: self.expect(backend, other, at))
        if case not in self._known:
            self.learn([case])
        return self._known[case]


def comparable(case, found):
    return [_comparable(case, each) for each in found]


def _comparable(case, each):
    if isinstance(each, Error):
        # RFC 1812, 4.3.2.3: a router need not undo the hop that it has taken.
        is_ipv4 = "." in each.source
        blank = (
            patched(patched(each.quote, 8, [0]), 10, [0, 0])
            if is_ipv4
            else patched(each.quote, 7, [0])
        )
        # RFC 4443, 2.2 and RFC 1812, 4.3.2.4: what came out of a tunnel came by no link.
        if case.service in EGRESS + POPPED and each.source in OWN_ADDRESSES:
            each = each._replace(source="the router")
        return each._replace(quote=blank)
    if is_sent(each, IPV6) and case.service in ("into-srv6", "binding-sid"):
        # RFC 6438, 3 and RFC 2473, 6.3: the tunnel chooses its flow label and its hop limit.
        packet = patched(each.packet, 1, [each.packet[1] & 0xF0, 0, 0])
        return each._replace(packet=patched(packet, 7, [0]))
    return each


@pytest.fixture(scope="module")
def oracle(network):
    linux = twins.Twin(network, network.lab.router("linux", twins.LOCATOR))
    twins.add_linux_routes(linux.node)
    return Oracle(linux)


@pytest.fixture(scope="module")
def generated():
    return list(cases.generate(SEED, MIXED))


def disagreements(edge, oracle, backend, batch):
    """Each case goes twice, the second time after a plain packet that may have filled a cache."""
    runs = [(case, case.plain, case) for case in batch]
    oracle.learn(case for run in runs for case in run)
    arrived = iter(edge.exchange([case.burst for run in runs for case in run]))
    for case, plain, _ in runs:
        first, between, again = (outcomes.read(next(arrived)) for _ in range(3))
        for sent, found in ((case, first), (plain, between), (case, again)):
            expected = comparable(sent, oracle.expect(backend, sent))
            if comparable(sent, found) != expected:
                yield sent, expected, comparable(sent, found)
                break
        else:
            if first != again:
                yield case, first, again


@pytest.mark.timeout(2 * guest.SECONDS + MIXED // 10)
@pytest.mark.parametrize("backend", ["xdp", "kernel"])
def test_the_agent_does_to_every_packet_what_linux_does(edge, oracle, generated, backend):
    edge.configure(backend, [{"name": link.device} for link in twins.LINKS])
    wrong = [
        f"{case}\n  expected {expected}\n  found    {found}"
        for start in range(0, len(generated), BATCH)
        for case, expected, found in disagreements(
            edge, oracle, backend, generated[start : start + BATCH]
        )
    ]
    assert not wrong, f"{len(wrong)} cases of seed {SEED} differ:\n" + "\n".join(wrong[:20])


def test_linux_forwards_every_plain_packet_but_a_tenant_s_to_a_sid_or_a_label(oracle, generated):
    plain = [case for case in generated if not case.odd]
    oracle.learn(plain)
    for case in plain:
        wires = [each.wire for each in oracle.expect(None, case) if isinstance(each, Sent)]
        is_barred = case.west.in_vrf and case.service in SRV6 + LABELLED
        assert wires == ([] if is_barred else [case.east.wire]), str(case)
