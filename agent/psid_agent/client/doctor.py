"""Looks for what stops packets on this node or lets them stray, and names the fix for each."""

import json
import shlex
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from psid_agent import linux
from psid_agent.client import firewall
from psid_agent.dataplane.kernel import links as kernel_links
from psid_agent.dataplane.kernel import routes
from psid_agent.dataplane.kernel.netlink import Netlink
from psid_agent.dataplane.kernel.snapshot import Device, Hook, Links
from psid_agent.dataplane.plan import ports, tenants
from psid_agent.errors import PsidError
from psid_agent.model.config import Config
from psid_agent.model.reader import Json
from psid_agent.runtime import host

_COMMANDS = "sysctl ", "ethtool ", "ip link "
_NETWORKD = "set {}=no in /etc/systemd/networkd.conf, and restart systemd-networkd"
# By the end of a kind's name: who usually fights over it, and the cure.
_RIVALS = {
    "rules": ("systemd-networkd", _NETWORKD.format("ManageForeignRoutingPolicyRules")),
    "routes": (
        "systemd-networkd, or a script that flushes routes",
        _NETWORKD.format("ManageForeignRoutes") + "; have scripts spare protocol 213",
    ),
    "slow path": ("a network manager", "have it leave the interfaces psid-* unmanaged"),
    "offloads": ("a udev or .link rule", "have it leave the interfaces psid-* alone"),
    "sysctls": ("sysctl.d or a network manager", "remove the setting that contradicts it"),
    "": ("another BPF loader", "have it leave the pins under /sys/fs/bpf/psid-agent alone"),
}


class Symptom(NamedTuple):
    subject: str
    problem: str
    fix: str


def examine(
    netns: str | None, config: Config, interfaces: Mapping[str, str | None]
) -> list[Symptom]:
    """`interfaces` gives each one's attachment, where an agent has reported it."""
    with linux.netns(netns), closing(Netlink()) as kernel:
        links = kernel_links.read(kernel)
        served = ports.served(config.dataplane, links)
        symptoms = [*_kernel(), *_forwarding(), *_firewall(), *_tables(config, served, links)]
        for name, attachment in interfaces.items():
            device = links.named(name)
            port = served.get(device.index) if device else None
            symptoms += _interface(name, attachment, bool(port and port.hook is Hook.XDP))
    return [
        each._replace(fix=_inside(netns, each.fix)) if each.fix.startswith(_COMMANDS) else each
        for each in symptoms
    ]


def conflicts(objects: Iterable[Json]) -> Iterator[Symptom]:
    """From the agent's list of objects that it has had to put back, or cannot put in place."""
    by_kind = {(each["kind"], each["status"]): each for each in objects}
    for (kind, status), each in by_kind.items():
        if status == "failed":
            yield Symptom(each["name"], each["error"], "remove the cause; the agent keeps trying")
        elif status == "contested":
            cause, cure = next(advice for end, advice in _RIVALS.items() if kind.endswith(end))
            problem = f"something keeps undoing it ({each['repairs']} repairs), most likely {cause}"
            yield Symptom(each["name"], problem, cure)


def is_command(fix: str) -> bool:
    return fix.startswith((*_COMMANDS, "ip netns exec "))


def carry_out(fix: str) -> None:
    """Do what a fix that `is_command` says, with no shell."""
    words, netns = shlex.split(fix), None
    while words[:3] == ["ip", "netns", "exec"]:
        netns, words = words[3], words[4:]
    with linux.netns(netns):
        if words[0] == "sysctl":  # which the runtime lacks
            name, _, value = words[-1].partition("=")
            Path("/proc/sys", name).write_text(value)
        elif (result := subprocess.run(words, capture_output=True, text=True)).returncode:
            raise PsidError(f"`{fix}` failed: {result.stderr.strip()}")


def ethernet_interfaces(netns: str | None) -> list[str]:
    with linux.netns(netns):
        links = _ask("ip", "-json", "link", "show", "up")
    named = (link["ifname"] for link in links if link.get("link_type") == "ether")
    return [name for name in named if not name.startswith("psid-")]


def _kernel() -> Iterator[Symptom]:
    if host.kernel_version() < host.FULL_KERNEL:
        problem = f"Linux {host.RELEASE} runs SRv6 on XDP only, without end-x, tables or edges"
        yield Symptom("kernel", problem, "boot Linux 6.6 or later")
    if _sysctl("core/bpf_jit_enable") == 0:
        yield Symptom(
            "kernel", "BPF is interpreted, which is slow", "set net.core.bpf_jit_enable to 1"
        )


def _forwarding() -> Iterator[Symptom]:
    for family, name in (("IPv6", "ipv6/conf/all/forwarding"), ("IPv4", "ipv4/ip_forward")):
        if not _sysctl(name):
            problem = f"{family} forwarding is off, so no {family} packet finds a route"
            yield Symptom("node", problem, f"sysctl -w net/{name}=1")


def _firewall() -> Iterator[Symptom]:
    if chains := firewall.forward_chains():
        problem = f"what the agent forwards bypasses these forward chains: {', '.join(chains)}"
        yield Symptom(
            "netfilter", problem, "filter with `ip rule ... prohibit`, or on another node"
        )


def _tables(config: Config, served: ports.Ports, links: Links) -> Iterator[Symptom]:
    """Linux and the agent must agree on which interfaces belong together."""
    rules = [rule for family in "46" for rule in _ask("ip", f"-{family}", "-N", "-json", "rule")]
    owners = tenants.of_devices(config.tenant, served, links)
    sharing: dict[int, str] = {}  # an interface of no tenant, for each table
    for index, (device, interface, _) in served.items():
        tables = _tables_of(device, links, rules)
        if index not in owners:
            sharing.setdefault(tables[0], device.name)
        elif owners[index] not in tables:
            problem = (
                f"it belongs to tenant {interface.tenant!r}, but Linux routes the packets "
                f"that are not steered in table {tables[0]}"
            )
            fix = f"put it in a VRF with table {owners[index]}, or add `ip rule` entries with iif"
            yield Symptom(device.name, problem, fix)
    if len(sharing) > 1 and any(policy.prefix for policy in config.policy.values()):
        listed = ", ".join(f"{name} in {table}" for table, name in sorted(sharing.items()))
        problem = f"interfaces that Linux routes in different tables share it: {listed}"
        yield Symptom("policy/prefix", problem, "give each table a tenant, with routes of its own")


def _tables_of(device: Device, links: Links, rules: Iterable[Json]) -> list[int]:
    if table := links.table_of(device):
        return [table]
    own = (rule for rule in rules if rule.get("iif") == device.name and "not" not in rule)
    return [int(rule["table"]) for rule in own if "table" in rule] or [routes.MAIN]


def _interface(name: str, attachment: str | None, is_xdp: bool) -> Iterator[Symptom]:
    links = _ask("ip", "-json", "-details", "link", "show")
    named = (link for link in links if name in (link["ifname"], *link.get("altnames", ())))
    if (link := next(named, None)) is None:
        yield Symptom(name, "there is no such interface", "create it, or correct its name")
        return
    name = link["ifname"]
    quoted = shlex.quote(name)
    if "UP" not in link["flags"]:
        yield Symptom(name, "it is down", f"ip link set {quoted} up")
    if not is_xdp:
        return
    if "xdp" in link and attachment in (None, "failed"):
        program = link["xdp"].get("prog", {}).get("name", "")
        if program != "psid_xdp":
            problem = "another XDP program holds the hook, and the agent never replaces one"
            yield Symptom(name, problem, "remove that program, or use backend kernel")
    if attachment == "xdp-generic":
        yield Symptom(name, "its driver has no XDP, and emulation is slow", "use backend kernel")
    if link.get("linkinfo", {}).get("info_kind") == "veth":
        yield from _veth(name, link)
    elif _offloads(name).get("rx-vlan-offload"):
        problem = "the card strips VLAN tags, so XDP sees all VLANs as one untagged link"
        yield Symptom(name, problem, f"ethtool -K {quoted} rxvlan off")


def _veth(name: str, link: dict[str, Any]) -> Iterator[Symptom]:
    """The traps are in the peer's settings, and the peer may be in another namespace."""
    netns = None
    if "link_netnsid" in link:
        named = {each.get("id"): each["name"] for each in _ask("ip", "-json", "netns", "list")}
        if (netns := named.get(link["link_netnsid"])) is None:
            problem = "its peer is in a namespace without a name, and could not be examined"
            yield Symptom(
                name, problem, "on the peer, run: ethtool -K PEER tx off gro on txvlan off"
            )
            return
    with linux.netns(netns):
        peers = _ask("ip", "-json", "-details", "link", "show")
        peer = next(
            p
            for p in peers
            if p["ifindex"] == link.get("link_index") or p["ifname"] == link.get("link")
        )
        offloads = _offloads(peer["ifname"])
    ethtool = _inside(netns, f"ethtool -K {shlex.quote(peer['ifname'])}")
    if offloads.get("tx-checksumming"):
        problem = "its peer offloads checksums, which XDP loses: ping works and TCP does not"
        yield Symptom(name, problem, f"{ethtool} tx off")
    if not offloads.get("generic-receive-offload") and "xdp" not in peer:
        problem = "its peer has neither GRO nor an XDP program, so packets to it take the slow path"
        yield Symptom(name, problem, f"{ethtool} gro on")
    if offloads.get("tx-vlan-offload"):
        problem = "its peer offloads VLAN tags, so XDP sees all VLANs as one untagged link"
        yield Symptom(name, problem, f"{ethtool} txvlan off")


def _offloads(name: str) -> dict[str, bool]:
    (features,) = _ask("ethtool", "--json", "--show-features", name)
    return {key: value["active"] for key, value in features.items() if isinstance(value, dict)}


def _inside(netns: str | None, command: str) -> str:
    return f"ip netns exec {shlex.quote(netns)} {command}" if netns else command


def _sysctl(name: str) -> int | None:
    path = Path("/proc/sys/net", name)
    return int(path.read_text()) if path.exists() else None


def _ask(*command: str) -> list[dict[str, Any]]:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode != 0:
        raise PsidError(f"`{shlex.join(command)}` failed: {result.stderr.strip()}")
    answer: list[dict[str, Any]] = json.loads(result.stdout or "[]")
    return answer
