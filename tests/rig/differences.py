"""Where the agent is meant to treat a packet otherwise than Linux's own routes do, and why."""

from collections.abc import Callable
from dataclasses import replace
from ipaddress import IPv6Address
from typing import NamedTuple

from scapy.utils import checksum

from tests.rig import traffic_cases as cases
from tests.rig import twins
from tests.rig.outcomes import IPV4, IPV6, LABELS, Error, Sent, patched
from tests.rig.traffic_cases import EGRESS, HEADEND, LABELLED, POPPED, SRV6, TRANSIT

TIME_EXCEEDED, TOO_BIG, BAD_FIELD, BAD_UPPER_LAYER = (3, 0), (2, 0), (4, 0), (4, 4)
ECT1, ECT0, CE = 1, 2, 3
XDP = ("xdp",)
UNCHECKED = dict.fromkeys(("option", "checksum", "extension", "header"))  # beneath labels


class Difference(NamedTuple):
    """Where `applies(case)`, `rule(case, expect)` is what must come out.

    `expect(case)` is what Linux does, with those differences that come later in the list.
    """

    applies: Callable
    rule: Callable
    backends: tuple


DIFFERENCES = []


def difference(applies, backends=("xdp", "kernel")):
    return lambda rule: DIFFERENCES.append(Difference(applies, rule, backends))


def rewritten(found, protocol, change):
    """With `change` made to each packet of `protocol`."""
    return [
        each._replace(packet=change(each.packet)) if is_sent(each, protocol) else each
        for each in found
    ]


def requoted(found, change):
    return [e._replace(quote=change(e.quote)) if isinstance(e, Error) else e for e in found]


def with_ttl(packet, ttl):
    if packet[0] >> 4 == 6:
        return patched(packet, 7, [ttl])
    total = (int.from_bytes(packet[10:12]) + (packet[8] - ttl << 8)) % 0xFFFF
    return patched(patched(packet, 8, [ttl]), 10, total.to_bytes(2))


def with_options(packet, case):
    """The IPv4 options as they were sent, unless it is a later fragment that has lost them."""
    if not case.has("option", "record-route", "timestamp") or packet[20] == 1:
        return packet
    return resummed(patched(packet, 20, case.inner()[20:28]))


def resummed(packet):
    header = patched(packet[: packet[0] % 16 * 4], 10, [0, 0])
    return patched(packet, 10, checksum(header).to_bytes(2))


def with_class(packet, traffic_class, labels):
    for at in range(2, 4 * labels, 4):
        packet = patched(packet, at, [packet[at] & 0xF1 | traffic_class << 1])
    return packet


def is_sent(each, *protocols):
    return isinstance(each, Sent) and each.protocol in protocols


def refused(case, expect, kind, parameter=0):
    """An error about the outer packet, wherever Linux would send one about its hop limit."""
    expiring = case.but("end", hop_limit=1, srh=None, outer_fragments=None, excess=None)
    errors = expect(replace(expiring, east=twins.CORE[0]))
    return [
        each._replace(kind=kind, parameter=parameter, quote=quote(sent))
        if each.kind == TIME_EXCEEDED
        else each._replace(quote=quote(sent))
        for sent in case.packets()
        for each in errors
    ]


def quote(packet):
    return packet[: 1280 - 48 if packet[0] >> 4 == 6 else 576 - 28]


def packed(address):
    return IPv6Address(address).packed


def srh_at(case):
    return 40 + 8 * case.has("before_srh")


def is_too_big(case, trailer=0):
    return case.has("excess") and case.odd["excess"] + trailer > 0


def is_malformed(case):
    return case.has("header") or case.has("trailer", -4)


def is_link_local_ipv4(case):
    return case.version == 4 and case.has("source", "link-local")


def uncovers_ip(case):
    """Whether popping the node's labels leaves an IP packet."""
    is_refused = case.west.in_vrf or case.has("label_ttl", 0)
    return not is_refused and not case.has("stack", "unknown-above", "label-below", "no-ip")


def stays_labelled(case):
    return (case.service == "swap" and uncovers_ip(case)) or case.has("stack", "label-below")


# Where XDP switches labels. With the kernel backend, Linux does.


@difference(lambda c: c.service in POPPED and uncovers_ip(c), XDP)
def the_egress_takes_one_hop_from_the_packet_beneath(case, expect):
    """RFC 3443, 3.3, and RFC 9545, 2 for a label's TTL of 1. Linux takes one to pop, one to route."""
    is_refused = is_link_local_ipv4(case) and not case.has("option")  # RFC 3927, 2.7
    return [] if is_refused else expect(case.but("route"))


@difference(lambda c: c.service == "binding-label" and uncovers_ip(c), XDP)
def a_last_binding_label_starts_a_new_pipe(case, expect):
    """RFC 3443, 3.3: one path ends, and the packet enters another. Linux swaps the label."""
    if is_malformed(case) or case.has("ttl", 0, 1) or is_too_big(case):
        return expect(case.but("into-mpls"))
    inner = with_ttl(case.inner(), case.odd.get("ttl", 64) - 1)
    pushed = expect(case.but("into-mpls", source=None, destination=None, **UNCHECKED))
    return rewritten(pushed, LABELS, lambda packet: packet[: twins.MPLS_OVERHEAD] + inner)


@difference(lambda c: c.service == "binding-label" and c.has("stack", "no-ip"), XDP)
def what_a_last_label_uncovers_must_be_known(case, expect):
    """RFC 3032, 2.2. Linux swaps a binding label, and so never looks."""
    return []


@difference(lambda c: c.service == "pop" and uncovers_ip(c) and not c.has("label_ttl", 1), XDP)
def the_penultimate_hop_leaves_the_packet_beneath_as_it_is(case, expect):
    """RFC 3443, 3.2.2. Linux takes a hop from it, and checks nothing (RFC 1812, 5.2.2 and 5.3.7).

    If it is too big, it is fragmented or answered (RFC 3032, 3.4 and 3.5). Linux says nothing.
    """
    if is_malformed(case) or case.has("source", "zero", "loopback", "multicast", "link-local"):
        return []
    if not is_too_big(case):
        found = expect(case.but(trailer=None))
        return rewritten(found, IPV4 if case.version == 4 else IPV6, lambda _: case.inner())
    routed, ttl = expect(case.but("route", ttl=None)), case.odd.get("ttl", 64)
    return rewritten(routed, IPV4, lambda piece: with_options(with_ttl(piece, ttl), case))


@difference(
    lambda c: (
        c.service in LABELLED and stays_labelled(c) and is_too_big(c, c.odd.get("trailer", 0))
    ),
    XDP,
)
def the_source_hears_of_a_labelled_packet_that_is_too_big(case, expect):
    """RFC 3032, 3.4 and 3.5. Linux says nothing."""
    if case.has("header", "wrong-version"):
        return []
    told = expect(case.but("route", excess=1, df=True, ttl=None, destination=None, **UNCHECKED))
    return [each._replace(parameter=case.room, quote=quote(case.inner())) for each in told]


@difference(lambda c: c.service == "pop" and c.has("stack", "label-below"), XDP)
def a_popped_label_s_ttl_goes_down_the_stack(case, expect):
    """RFC 3032, 2.4.2. Linux leaves the next label as it is, with its class."""
    ttl = case.odd.get("label_ttl", 64) - 1
    return rewritten(expect(case), LABELS, lambda packet: patched(packet, 3, [ttl]))


@difference(lambda c: c.service in LABELLED and c.has("label_class"), XDP)
def a_label_keeps_its_class(case, expect):
    """RFC 3270, 2.6.2. Linux writes zero."""
    count = 2 if case.service == "binding-label" else 1
    return rewritten(expect(case), LABELS, lambda p: with_class(p, case.odd["label_class"], count))


# At an SRv6 endpoint


@difference(lambda c: c.service in SRV6 and c.has("srh", "left-too-high", "last-too-high"))
def an_inconsistent_srh_gets_a_parameter_problem(case, expect):
    """RFC 8754, 4.3.1.1 and RFC 8986, 4.1, S09. Linux says nothing, or ignores that SRH.

    RFC 9800, 4.1.1 would let NEXT-CSID ignore it too, but a PSID is read from that SRH.
    """
    return refused(case, expect, BAD_FIELD, srh_at(case) + 3)


@difference(lambda c: c.service in EGRESS and c.has("srh", "other-end"))
def segments_left_at_end_dt_get_a_parameter_problem(case, expect):
    """RFC 8986, 4.6, S03. Linux says nothing."""
    return refused(case, expect, BAD_FIELD, srh_at(case) + 3)


@difference(
    lambda c: (
        c.service in TRANSIT and c.service != "next-csid" and c.has("srh", "absent", "other-end")
    )
)
def a_payload_that_ends_at_a_transit_sid_gets_a_parameter_problem(case, expect):
    """RFC 8986, 4.1.1. Linux says nothing."""
    whole = case.but(outer_fragments=None)
    return refused(whole, expect, BAD_UPPER_LAYER, len(whole.packets()[0]) - len(whole.inner()))


@difference(lambda c: c.service in TRANSIT and c.has("hop_limit", 0, 1))
def the_hop_limit_is_checked_before_the_segment_is_advanced(case, expect):
    """RFC 8986, 4.1 and 4.13, S05. Linux quotes the advanced packet, or at a binding SID sends it."""
    return refused(case, expect, TIME_EXCEEDED)


@difference(lambda c: c.service == "end-psp" and c.has("srh", "psid"))
def psp_leaves_an_srh_that_has_a_psid(case, expect):
    """The PSID draft, 4.1: the egress processes the PSID. Linux knows of none."""
    own, other = packed(twins.END_PSP), packed(twins.END)
    found = rewritten(expect(case.but("end")), IPV6, lambda packet: packet.replace(other, own))
    return requoted(found, lambda packet: packet.replace(other, own))


@difference(lambda c: c.service == "end-psp" and c.has("before_srh", "spent-route"))
def psp_steps_over_a_routing_header_with_no_segments_left(case, expect):
    """RFC 8200, 4.4. Linux takes it for the SRH, and drops the packet."""

    def respelt(packet):
        return patched(
            patched(packet, 6, [43]), 41, bytes.fromhex(cases.EXTENSIONS["spent-route"][1])
        )

    found = rewritten(expect(case.but(before_srh="destination-padding")), IPV6, respelt)
    return requoted(found, respelt)


@difference(lambda c: c.service == "binding-sid" and is_too_big(c))
def a_binding_sid_tells_the_source_what_fits(case, expect):
    """RFC 2473, 7.1. Linux tells itself."""
    onward = packed(case.east.beyond(6, host=7))
    return [
        each._replace(quote=patched(patched(each.quote, 24, onward), srh_at(case) + 3, [0]))
        for each in refused(case, expect, TOO_BIG, case.east.mtu - twins.SRV6_OVERHEAD)
    ]


@difference(lambda c: c.service == "binding-sid")
def a_binding_sid_takes_a_hop(case, expect):
    """RFC 8986, 4.13, S12. Linux takes it from the new header."""
    hop_limit = case.odd.get("hop_limit", 64)
    at = twins.SRV6_OVERHEAD + 7
    found = expect(case.but(hop_limit=64))
    return rewritten(found, IPV6, lambda packet: patched(packet, at, [hop_limit - 1]))


@difference(lambda c: c.service in EGRESS and c.has("outer_fragments"))
def the_egress_reassembles(case, expect):
    """RFC 8200, 4.5. Linux decapsulates the first fragment as if it were whole."""
    return expect(case.but(outer_fragments=None))


@difference(lambda c: c.service in EGRESS and c.has("outer_tos", ECT1, CE))
def the_outer_header_s_ecn_mark_is_kept(case, expect):
    """RFC 6040, 4.2. Linux erases it."""
    outer, tos = case.odd["outer_tos"], case.odd.get("tos", 0)
    if outer == CE and not tos & 3:
        return []
    return expect(case.but(tos=tos & ~3 | outer) if outer == CE or tos & 3 == ECT0 else case)


@difference(lambda c: c.service in EGRESS and c.has("header"))
def a_broken_packet_is_not_forwarded_out_of_a_tunnel(case, expect):
    """RFC 1812, 5.2.2 and RFC 8200, 3. Linux checks its version and length only on a link."""
    return []


@difference(lambda c: c.service in EGRESS and c.has("option", "record-route", "timestamp"))
def a_later_fragment_has_only_the_options_that_are_to_be_copied(case, expect):
    """RFC 791, 3.1. Linux reads no options of what it has decapsulated."""

    def blanked(piece):
        is_cut_here = piece[7] != case.inner()[7]  # by its offset
        return resummed(patched(piece, 20, [1] * piece[21])) if is_cut_here else piece

    return rewritten(expect(case), IPV4, blanked)


@difference(lambda c: c.service in EGRESS and c.has("destination", "router"))
def end_dt_delivers_to_the_node_itself_as_a_link_would(case, expect):
    """RFC 8986, 4.6. Linux's `table main` has no local routes, and it misreads options."""
    arrives = expect(case.but(destination=None, ttl=None, excess=None, source=None))
    home = twins.WEST["vrf"] if case.service == "end-dt46" else case.west
    return (
        expect(replace(case.but("route"), west=home))
        if any(is_sent(e, IPV4, IPV6) for e in arrives)
        else arrives
    )


# At a headend


@difference(lambda c: c.service in (*HEADEND, "end-dt46") and is_link_local_ipv4(c))
def a_link_local_ipv4_source_is_not_forwarded(case, expect):
    """RFC 3927, 2.7. Linux forwards it."""
    return []


@difference(lambda c: c.service in HEADEND and c.has("option", "record-route", "timestamp"))
def ipv4_options_enter_a_policy_unchanged(case, expect):
    """RFC 1812, 5.3.13.5 and 5.3.13.6 allow that, and Linux's seg6 route does so on its own."""
    is_srv6 = case.service == "into-srv6"
    protocol, at = (IPV6, twins.SRV6_OVERHEAD) if is_srv6 else (LABELS, twins.MPLS_OVERHEAD)
    found = rewritten(expect(case), protocol, lambda p: p[:at] + with_options(p[at:], case))
    return found if case.has("destination") else requoted(found, lambda _: quote(case.inner()))


@difference(lambda c: c.service == "into-srv6" and c.version == 6 and c.has("ttl", 2))
def the_outer_hop_limit_is_the_tunnel_s_own(case, expect):
    """RFC 2473, 6.3. Linux copies the inner one, and the packet expires."""
    at = twins.SRV6_OVERHEAD + 7
    return rewritten(expect(case.but(ttl=3)), IPV6, lambda packet: patched(packet, at, [1]))


@difference(lambda c: c.service == "into-srv6" and c.has("tos"))
def the_outer_header_has_the_inner_one_s_dscp_and_ecn(case, expect):
    """RFC 6040, 4.1 and RFC 2983, 3.1. Linux copies them from IPv6 only."""
    first = (6 << 12 | case.odd["tos"] << 4).to_bytes(2)
    return rewritten(expect(case), IPV6, lambda packet: patched(packet, 0, first))


@difference(lambda c: c.service == "into-mpls" and c.has("tos"))
def pushed_labels_have_the_packet_s_class(case, expect):
    """RFC 3270, 2.6.2. Linux leaves the field zero."""
    return rewritten(
        expect(case), LABELS, lambda packet: with_class(packet, case.odd["tos"] >> 5, 2)
    )
