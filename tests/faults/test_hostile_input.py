"""Seeded, bounded fuzzing of a live agent, and text that looks like something else.

The parsers alone are fuzzed beside their other tests. PSID_FUZZ multiplies the rounds here.
"""

import os
import random
from contextlib import suppress

import grpc
import pytest
from ncclient.operations import RPCError
from pygnmi.spec.v080 import gnmi_pb2
from scapy.layers.inet import ICMP, IP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop
from scapy.layers.l2 import Dot1Q, Ether

from psid_agent.lab import collector
from psid_agent.lab.network import Lab
from tests.rig import bystanders
from tests.rig.commands import psid
from tests.rig.documents import edit, policy, psids
from tests.rig.packets import (
    DT46,
    ELI,
    END,
    FAR,
    FAR_PSID,
    GAL,
    OTHER_PSID,
    PSID,
    UPSTREAM,
    srh,
    srv6,
    stack,
    udp4,
    udp6,
)
from tests.rig.raw_netconf import RawClient, rpc
from tests.rig.router import Router

SCALE = int(os.environ.get("PSID_FUZZ", "1"))
TEXTS = ["a'b\"c", "</name><x/>&amp;]]>]]>", "%s%n{0}$(id)[red]\x9b2J\u202e", "x']|/*[y='"]


@pytest.fixture(scope="module")
def shared_target():
    with Lab() as lab:
        router = Router(lab, collector.LISTEN).start()
        yield router
        assert router.stop() == 0
        assert "Traceback" not in router.agent.log.read_text()


@pytest.fixture
def target(shared_target):
    shared_target.configure()
    return shared_target


def mutated(rng, data, start=0):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(start, len(data))
        data[at] = rng.choice([0, 255, data[at] ^ 1 << rng.randrange(8), rng.randrange(256)])
    return bytes(data[: rng.choice([None, None, rng.randrange(start + 1, len(data))])])


@pytest.mark.parametrize("backend", ["xdp", "kernel"])
def test_mutated_packets_of_every_kind_disturb_no_other_path(target, backend):
    target.edit(
        dataplane={"backend": backend},
        mpls={"psid": psids(15001)} if backend == "xdp" else None,
        policy=policy("v6", ["2001:db8:7::/64"], [FAR] * 12, "2001:db8:e:f007::"),
    )
    # Far enough from the bystanders that no few mutations make one of their packets.
    other = {"dst": "2001:db8:7::77", "port": 0x7777}
    inner, outer = udp6(**other), IPv6(src=UPSTREAM, dst=DT46)
    seeds = [
        inner,
        udp6(size=1900, **other),
        udp6(hlim=1, **other),
        srv6([END, FAR], inner=inner, hlim=1),
        srv6([DT46], inner=IP(dst="203.0.113.77", options=b"\1" * 8) / ICMP()),
        outer / IPv6ExtHdrHopByHop() / srh([DT46, "2001:db8:c:77::77"], 0, 1) / inner,
        outer / srh([DT46, "2001:db8:c:77::77"], 0, 1) / IPv6ExtHdrFragment(m=1) / inner,
        Ether(target.west.frame(inner)[:12] + b"\x81\0") / Dot1Q() / srv6([END, FAR], inner=inner),
        stack(15001, inner=inner),
        stack(ELI, 99, 15001, GAL, inner=inner, ttl=1),
        stack(*[15001] * 30, inner=inner),
    ]
    rng, frames = random.Random(9545), [target.west.frame(seed) for seed in seeds]
    with bystanders.unharmed(target) as flow:
        for _ in range(100 * SCALE):
            target.west.send(*(mutated(rng, rng.choice(frames), start=14) for _ in range(100)))
            flow.go_on(1)
    assert len(target.drops()) >= 4


def test_mutated_netconf_streams_end_their_own_session_at_most(target):
    rng, replies = random.Random(6242), 0
    change = edit(srv6={"psid": psids(OTHER_PSID, description="text")})
    seeds = [
        rpc(f"<edit-config><target><candidate/></target>{change}</edit-config>"),
        rpc('<get><filter type="xpath" select="/*[1]"/></get>'),
    ]
    before = target.session.get_config("running").data_xml
    with bystanders.unharmed(target):
        for _ in range(20 * SCALE):
            with RawClient(target.agent, rng.choice(["1.0", "1.1"])).greet() as client:
                sent = [client.frame(mutated(rng, rng.choice(seeds))) for _ in range(10)]
                sent += [mutated(rng, client.frame(rng.choice(seeds), 40)) for _ in range(3)]
                with suppress(OSError, EOFError):
                    client.channel.sendall(b"".join(sent))
                    client.channel.shutdown_write()
                answer = client.channel.makefile("rb").read()  # fails if the session hangs
                assert b"internal error" not in answer
                replies += answer.count(b"</rpc-reply>") + answer.count(b":rpc-reply>")
    target.session.discard_changes()
    target.edit(policy=[each | {"operation": "delete"} for each in bystanders.POLICIES])
    assert target.session.get_config("running").data_xml == before
    assert replies >= 20


def test_any_gnmi_key_gets_data_or_a_status_of_the_specification(target):
    rng, codes = random.Random(9339), set()
    keys = [*TEXTS, "", "*", "\0", "9" * 5000, "-1", "15001", "steady", PSID, f"{PSID}%lo"]
    lists = [(["srv6", "psid"], "id"), (["mpls", "psid"], "id"), (["policy"], "name")]
    with bystanders.unharmed(target), collector.stub(target.agent) as client:
        for _ in range(200 * SCALE):
            names, key = rng.choice(lists)
            steps = [{"name": name} for name in ("path-segment", *names)]
            steps[-1]["key"] = {key: "".join(rng.choices(keys, k=rng.choice([1, 1, 2])))}
            steps += [{"name": name} for name in rng.choices(["...", "*"], k=rng.randrange(3))]
            request = gnmi_pb2.GetRequest(path=[{"elem": steps}], encoding="PROTO")
            try:
                client.Get(request, timeout=60)
                codes.add("OK")
            except grpc.RpcError as error:
                codes.add(error.code().name)
    assert {"OK"} < codes <= {"OK", "INVALID_ARGUMENT", "NOT_FOUND", "UNIMPLEMENTED"}


@pytest.mark.parametrize("text", TEXTS)
def test_names_and_descriptions_come_back_as_they_were_written(target, text):
    target.edit(
        srv6={"psid": psids(PSID, description=text)},
        policy=policy(text, ["198.51.100.0/24"], [FAR], FAR_PSID, name=text),
    )
    target.forward(udp4())

    (entry,) = target.state("<policy/>")["policy"]
    assert (entry["name"], target.sent()[FAR_PSID].packets) == (text, 1)
    with collector.stub(target.agent) as client:
        (update,) = collector.get(client, f"/path-segment/srv6/psid[id={PSID}]/description")
        assert update.val.string_val == text
        steps = [{"name": "path-segment"}, {"name": "policy", "key": {"name": text}}]
        request = gnmi_pb2.GetRequest(path=[{"elem": steps}], encoding="PROTO")
        updates = client.Get(request, timeout=60).notification[0].update
        assert {each.path.elem[1].key["name"] for each in updates} == {text}
    with pytest.raises(RPCError) as refusal:  # which is logged, with the name in its path
        target.edit(policy=policy(text, [], [PSID], FAR_PSID, name=text))
    assert "internal error" not in str(refusal.value)
    shown = psid("show", f"--state-dir={target.agent.instance.state_dir}").stdout
    for output in (shown, target.agent.log.read_text()):
        assert output.replace("\n", "").isprintable()
