"""Whole configurations, valid and not. The validator and a live agent must agree on each."""

from tests.rig.documents import path, policy, psids, segment_list, sid, tenant
from tests.rig.packets import END, FAR, FAR_PSID, LOCATOR, NEXT, PSID, SOURCE

MAIN = {"name": "main", "prefix": LOCATOR}
MANY_LISTS = [segment_list([FAR], name=number) for number in range(17)]


def srv6(**members):
    return {"srv6": {"locator": MAIN, **members}}


def headend(*policies, **members):
    return {**srv6(source_address=SOURCE, **members), "policy": list(policies)}


def mpls(**members):
    return {"mpls": members}


def labelled(*policies):
    hop = {"interface": "eth1", "address": "192.0.2.2"}
    return {
        **mpls(local_label={"label": 16004, "action": "pop", "next_hop": hop}),
        "policy": list(policies),
    }


def probed(profile, **session):
    session = {"name": "s", "policy": "p", "profile": "f", **session}
    stamp = {"profile": {"name": "f", **profile}, "session": session}
    return headend(policy("p", [], [FAR])) | {"stamp": stamp}


def backed_up(**session):
    paths = [path(name, segment_list([FAR])) for name in ("north", "south")]
    return probed({}, reflector=FAR, **session) | headend({"name": "p", "candidate_path": paths})


def tenants(*listed, **members):
    return headend(policy("p", ["10.0.0.0/8"], [FAR])) | {"tenant": list(listed), **members}


def routed(*prefixes, into="p"):
    return tenants(tenant("red", 10, *((prefix, into) for prefix in prefixes)))


def served(service_sid, chosen=None):
    route = {"prefix": "10.0.0.0/8", "policy": "p", "service_sid": service_sid}
    red = {"name": "red", "table": 10, "route": route, "learn_routes": True}
    return (chosen or headend(policy("p", [], [NEXT], FAR_PSID))) | {"tenant": red}


def serving(name, color=None, segments=(FAR,)):
    return policy(name, [], segments) | {"color": color, "service_prefix": "2001:db8:e::/48"}


def grouped(*members, **srv6_members):
    group = {"name": "g", "primary": members[0], "secondary": list(members[1:])}
    return {
        "protection_group": group,
        **mpls(psid=psids(*range(15001, 15010))),
        **srv6(**srv6_members),
    }


def paired(**changes):
    pair = {"name": "b", "policy": "p", "candidate_path": "main", "segment_list": "list"}
    pair |= {"reverse_psid": PSID, "reverse_segment": {"index": 1, "sid": END}}
    node = headend(policy("p", [], [FAR], FAR_PSID), psid=psids(PSID), p_flag_processing=True)
    return probed({}, reflector=NEXT) | node | {"bidirectional_path": pair | changes}


def label(**members):
    return mpls(local_label={"label": 16, "action": "pop", **members})


VALID = {
    "a bidirectional path": paired(),
    "a group of eight": grouped(*range(15001, 15009)),
    "a group over both planes": grouped(PSID, 15001, psid=psids(PSID), p_flag_processing=True),
    "alternates": srv6(psid=[*psids(PSID, alternate_psid=FAR), *psids(FAR)])
    | mpls(psid=[*psids(15001, alternate_psid=15002), *psids(15002)]),
    "a table for end with usd": srv6(local_sid=sid(END, "end", flavor="usd", table=5)),
    "a service SID": served(FAR),
    "a service label": served(24000, labelled(policy("p", [], [16004], 15000))),
    "one service prefix in three colors": headend(serving("a"), serving("b", 1), serving("c", 2)),
    "SIDs to learn": srv6(locator={**MAIN, "external": True, "learn_sids": True}),
    "a plain loopback session": probed({}),
    "nothing": {},
    "an interface that does not exist": {"dataplane": {"interface": {"name": "later0"}}},
    "a global PSID": srv6(psid=psids("::1", "ffff::")),
    "a PSID under a locator": srv6(psid=psids("2001:DB8:C:0001::0", locator="main")),
    "a function that ends the address": srv6(
        locator={**MAIN, "function_length": 80}, psid=psids("2001:db8:c::1", locator="main")
    ),
    "the deepest list": headend(policy("p", [], [NEXT] * 16, FAR_PSID)),
    "two lists with one PSID": headend(*(policy(n, [], [FAR], FAR_PSID) for n in "ab")),
    "a binding SID": headend({**policy("p", [], [FAR]), "binding_sid": END}),
    "more segments than fit, compressed": headend(
        policy("p", [], [NEXT] * 40, compression={"flavor": "next-csid"})
    ),
    "Linux's End.X, described": srv6(
        locator={**MAIN, "external": True}, local_sid=sid(END, "end-x", flavor="psp")
    ),
    "a PSID of each pool": mpls(
        psid=[*psids(15000), *psids(23999, pool="srgb", learned=True), *psids(16, pool="dynamic")]
    ),
    "labels as deep as allowed": labelled(policy("p", [], [16004] * 15, 15000)),
    "awkward names": headend(policy("a'b\"c <&> %s", ["::/0"], [FAR], name="]]>")),
    "two tenants and a policy with one prefix": tenants(
        *(
            tenant(name, table, ("10.0.0.0/8", "p"))
            for name, table in (("a'", 1), ('b"', 2**32 - 1))
        )
    ),
    "a tenant's default routes": routed("0.0.0.0/0", "::/0"),
    "an interface of a tenant with no route": tenants(
        tenant("red", 10), dataplane={"interface": {"name": "later0", "tenant": "red"}}
    ),
}

# Each with a part of the one warning that it has.
DOUBTFUL = {
    "a multicast prefix": (headend(policy("p", ["ff05::/16"], [FAR])), "steers nothing"),
    "a multicast route": (routed("239.0.0.0/8", "192.0.0.0/2"), "239.0.0.0/8 has no routable"),
    "a link-local route": (routed("fe80::/64", "fe00::/8"), "fe80::/64 has no routable"),
    "probes that all return by IP": (backed_up(), "'north' and 'south' return by IP"),
    "probes that share a way back": (
        backed_up(reverse_segment={"index": 1, "sid": FAR}), "return over the same segments",
    ),
}  # fmt: skip

# Each with a part of the one error that it has.
INVALID = {
    "learning our own SIDs": (srv6(locator={**MAIN, "learn_sids": True}), "only an external locator"),
    "a label after SIDs": (served(24000), "must be an SRv6 SID"),
    "a SID after labels": (served(FAR, labelled(policy("p", [], [16004]))), "must be a label"),
    "the PSID as a service SID": (served(FAR_PSID), "never a segment"),
    "our PSID as a service SID": (
        served(PSID, headend(policy("p", [], [NEXT]), psid=psids(PSID))), "never a segment",
    ),
    "a multicast service SID": (served("ff02::1"), "not a routable"),
    "a service SID too many": (served(FAR, headend(policy("p", [], [NEXT] * 16))), "more than 16"),
    "a service label too many": (
        served(24000, labelled(policy("p", [], [16004] * 16))), "that makes 17 labels",
    ),
    "a service SID of another block": (
        served("3fff::1", headend(policy("p", [], [NEXT], compression={"flavor": "replace-csid"}))),
        "is not the block",
    ),
    "one service prefix twice": (headend(serving("a", 1), serving("b", 1)), "already takes"),
    "a service prefix for labels": (labelled(serving("a", segments=[16004])), "is SR-MPLS"),
    "a misspelt leaf": (srv6(p_flag_procesing=True), "did you mean 'p-flag-processing'?"),
    "a leaf in the wrong place": ({"p_flag_bit": 1}, "it belongs under 'srv6'"),
    "a flag bit of 8": (srv6(p_flag_bit=8), "flag bits 0 to 7"),
    "a boolean in capitals": (srv6(p_flag_processing="True"), "did you mean 'true'?"),
    "an IPv4 PSID": (srv6(psid=psids("192.0.2.1")), "is not an IPv6 address"),
    "a PSID with a zone": (srv6(psid=psids("fe80::1%eth0")), "is not an IPv6 address"),
    "a PSID twice": (srv6(psid=psids(PSID, PSID.upper())), "given twice"),
    "a PSID with no key": (srv6(psid={"learned": True}), "lacks its key"),
    "an unknown behavior": (srv6(local_sid=sid(END, "End.DT6")), "did you mean 'end-dt6'?"),
    "no behavior": (srv6(local_sid={"sid": END}), "this needs 'behavior'"),
    "an unknown locator": (srv6(psid=psids(PSID, locator="mian")), "did you mean 'main'?"),
    "state": (srv6(counters={"malformed": 0}), "this is state"),
    "an interface with a slash": ({"dataplane": {"interface": {"name": "a/b"}}}, "without spaces"),
    "a PSID outside its locator": (srv6(psid=psids(FAR_PSID, locator="main")), "is outside"),
    "a PSID with no function": (srv6(psid=psids("2001:db8:c::", locator="main")), "no function"),
    "a PSID with an argument": (srv6(psid=psids(f"{PSID}1", locator="main")), "argument is 0"),
    "a learned PSID under a locator": (
        srv6(psid=psids(PSID, locator="main", learned=True)), "belongs to another node",
    ),
    "a function too long": (srv6(locator={**MAIN, "function_length": 81}), "128 bits"),
    "a SID outside its locator": (srv6(local_sid=sid(FAR, "end", locator="main")), "is outside"),
    "a multicast SID": (srv6(local_sid=sid("ff05::1", "end")), "not a routable"),
    "end-x with no next hop": (srv6(local_sid=sid(END, "end-x")), "needs a next-hop"),
    "a table for end": (srv6(local_sid=sid(END, "end", table=5)), "table is for"),
    "psp at the last segment": (srv6(local_sid=sid(END, "end-dt6", flavor="psp")), "no psp flavor"),
    "a CSID without a locator": (
        srv6(local_sid=sid(END, "end", flavor="next-csid")), "needs the SID's locator",
    ),
    "a CSID of 48 bits": (
        srv6(
            locator={**MAIN, "block_length": 16},
            local_sid=sid(END, "end", locator="main", flavor="replace-csid"),
        ),
        "16 or 32 bits",
    ),
    "end-b6-encaps with no policy": (srv6(local_sid=sid(END, "end-b6-encaps")), "needs a policy"),
    "a binding SID that loops": (headend({**policy("p", [], [END]), "binding_sid": END}), "loop"),
    "replace-csid across blocks": (
        headend(policy("p", [], [FAR, "3fff::1"], compression={"flavor": "replace-csid"})),
        "is not the block 2001:db8::/32",
    ),
    "a reserved label": (mpls(psid=psids(15, pool="dynamic")), "those below are reserved"),
    "a label outside its pool": (mpls(psid=psids(16000)), "lies in the pool srgb, and not in srlb"),
    "learning from the SRLB": (mpls(psid=psids(15000, learned=True)), "only a PSID of the pool srgb"),
    "blocks that overlap": (mpls(srlb={"upper_bound": 16000}), "overlaps the SRGB"),
    "an empty block": (mpls(srgb={"lower_bound": 24000}), "is empty"),
    "a PSID that is a local label": (
        mpls(psid=psids(15000), local_label={"label": 15000, "action": "pop"}), "also a local label",
    ),
    "swap with no next hop": (
        mpls(local_label={"label": 16, "action": "swap", "out_label": 17}), "needs a next-hop",
    ),
    "a label too many": (labelled(policy("p", [], [16004] * 16, 15000)), "pushes 17 labels"),
    "a path as a key file": (probed({"key_file": "../ssh_host_ed25519_key"}), "a plain name"),
    "a directory as a key file": (probed({"key_file": ".."}), "a plain name"),
    "a key and a key file": (probed({"key": "k" * 16, "key_file": "k"}), "key-file, not both"),
    "T2 over the T1 of a signed probe": (
        probed({"key_file": "k", "timestamp": {"offset": 16}}),
        "room for T2 at offsets 28 to 88",
    ),
    "a reflector's profile with no key": (
        {"stamp": {"profile": {"name": "f"}, "reflector": {"allow": "::/0", "key_profile": "f"}}},
        "neither a key nor a key-file",
    ),
    "two-way to nowhere": (probed({}, mode="two-way"), "needs a reflector-address"),
    "two-way across IP versions": (
        probed({}, mode="two-way", reflector_address="192.0.2.1"),
        "set a source-address of that IP version",
    ),
    "a measurement with no PSID": (
        probed({}, mode="two-way", reflector_address=FAR, direct_measurement=True),
        "direct-measurement needs a PSID",
    ),
    "a measurement in loopback": (probed({}, direct_measurement=True), "needs the mode two-way"),
    "T2 over the SSID": (probed({"timestamp": {"offset": 8}}), "room for T2 at offsets 16 to 36"),
    "a timeout longer than the window": (probed({"interval": 1, "timeout": 5000}), "5,000 intervals"),
    "more lost than sent": (probed({"loss_threshold": {"lost": 9, "window": 8}}), "9 of 8"),
    "a label as an SRv6 reflector": (probed({}, reflector=99), "cannot have 99 among its SIDs"),
    "an alternate with no entry": (srv6(psid=psids(END, alternate_psid=FAR)), "entry of its own"),
    "an alternate of nothing": (
        headend(policy("p", [], [END], alternate_psid=FAR)),
        "needs a psid to alternate with",
    ),
    "protection with one list": (
        headend(policy("p", [], [END], FAR) | {"protected": True}),
        "needs 2 to 8 segment lists",
    ),
    "numbers without copies": (
        headend(policy("p", [], [END], FAR) | {"numbered": True}),
        "only a protected policy",
    ),
    "lossless labels that Linux pops": (
        {"protection_group": {"name": "g", "primary": 15001, "secondary": 15002, "mode": "lossless"}}
        | mpls(psid=psids(15001, 15002))
        | {"dataplane": {"backend": "kernel"}},
        "cannot remove a copy's number",
    ),
    "a member that is no PSID": (
        {"protection_group": {"name": "g", "primary": 15001, "secondary": 15002}}
        | mpls(psid=psids(15001)),
        "15002 is not in the PSID table",
    ),
    "a PSID in two groups": (
        {"protection_group": [{"name": n, "primary": 15001, "secondary": n} for n in (15002, 15003)]}
        | mpls(psid=psids(15001, 15002, 15003)),
        "15001 is already in the group",
    ),
    "labels and SIDs": (labelled(policy("p", [], [16004, FAR])), "cannot have a SID"),
    "a label as an SRv6 PSID": (headend(policy("p", [], [FAR], 15000)), "cannot have a label"),
    "a table that Linux cannot choose": (
        mpls(local_label={"label": 16, "action": "pop", "table": 5})
        | {"dataplane": {"backend": "kernel"}},
        "cannot choose a table",
    ),
    "a PSID that is a SID": (srv6(local_sid=sid(END, "end"), psid=psids(END)), "also a local SID"),
    "a list's PSID that is a SID": (
        headend(policy("p", [], [FAR], END), local_sid=sid(END, "end")), "also a local SID",
    ),
    "a PSID that is a segment": (headend(policy("p", [], [FAR], FAR)), "never a segment"),
    "a segment in the PSID table": (
        headend(policy("p", [], [FAR]), psid=psids(FAR)), "never a segment",
    ),
    "a list too deep": (headend(policy("p", [], [NEXT] * 17)), "17 segments, and the limit is 16"),
    "an empty list": (headend(policy("p", [], [])), "at least one 'segment'"),
    "too many lists": (
        headend({"name": "p", "candidate_path": path("c", *MANY_LISTS)}), "17 segment lists",
    ),
    "a weight of 0": (headend(policy("p", [], [FAR], weight=0)), "A weight is 1 or more"),
    "a prefix in two policies": (
        headend(*(policy(name, ["::/0"], [FAR]) for name in "ab")), "already steered",
    ),
    "a prefix without a length": (headend(policy("p", ["10.0.0.0"], [FAR])), "add its length"),
    "a table of two tenants": (tenants(tenant("a", 10), tenant("b", 10)), "'a' has the same table"),
    "a tenant in the main table": (tenants(tenant("a", 254)), "needs a table of its own"),
    "a tenant with no table": (tenants({"name": "a"}), "this needs 'table'"),
    "a route into no policy": (routed("::/0", into="q"), "there is no policy 'q'"),
    "a route without a policy": (routed("::/0", into=None), "this needs 'policy'"),
    "a route without a length": (routed("10.0.0.0"), "add its length"),
    "a route that is too long": (routed("10.0.0.0/33"), "is not an IPv4 or IPv6 prefix"),
    "an IPv4 route twice": (routed("10.0.0.0/8", "10.0.0.0/8"), "given twice"),
    "an IPv6 route twice": (routed("2001:db8::/32", "2001:0DB8:0::/32"), "given twice"),
    "an interface of no tenant": (
        tenants(tenant("red", 10), dataplane={"interface": {"name": "eth1", "tenant": "redd"}}),
        "did you mean 'red'?",
    ),
    "a headend with no source": ({"policy": policy("p", [], [FAR])}, "this must be set"),
    "both CSID flavors": (
        srv6(local_sid=sid(END, "end", locator="main", flavor=["next-csid", "replace-csid"])),
        "and not both",
    ),
    "a next hop for end": (srv6(local_sid=sid(END, "end", next_hop={"interface": "a"})), "is for end-x"),
    "one locator twice": (srv6(locator=[MAIN, {**MAIN, "name": "b"}]), "has the same prefix"),
    "a timestamp for end": (
        srv6(local_sid=sid(END, "end", timestamp={"offset": 20})), "only with behavior end-tsf",
    ),
    "a period with no alternate": (mpls(psid=psids(15001, marking_period=50)), "applies only with"),
    "a label that is its own alternate": (mpls(psid=psids(15001, alternate_psid=15001)), "itself"),
    "an out-label for pop": (label(out_label=17), "no other action has one"),
    "a table for a timestamp": (label(action="timestamp", table=5), "table is for pop"),
    "a label that binds SIDs": (headend(policy("p", [], [FAR]) | {"binding_sid": 99}), "an SRv6 SID"),
    "one binding SID twice": (
        headend(*(policy(name, [], [FAR]) | {"binding_sid": END} for name in "ab")),
        "has the same binding-sid",
    ),
    "a group of nine": (grouped(*range(15001, 15010)), "9 members"),
    "a primary that is a secondary": (grouped(15001, 15001), "both the primary and"),
    "a member that is never seen": (grouped(PSID, 15001, psid=psids(PSID)), "is never seen"),
    "a pair with no policy": (paired(policy="q"), "there is no policy 'q'"),
    "a pair with no path": (paired(candidate_path="x"), "there is no segment list"),
    "a pair with no list": (paired(segment_list="x"), "there is no segment list"),
    "a pair with another's PSID": (paired(reverse_psid=FAR_PSID), "not in the PSID table"),
    "a path's ends in two families": (
        {"oam": {"psid_path": {"psid": 16, "headend": FAR, "color": 1, "endpoint": "192.0.2.1"}}},
        "of one family",
    ),
}  # fmt: skip
