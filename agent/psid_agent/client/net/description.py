"""Reads a network file, and finds the mistakes that need no rendering."""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from itertools import pairwise
from pathlib import Path as File
from typing import NamedTuple, TypeVar

from psid_agent.errors import PsidError
from psid_agent.model import limits
from psid_agent.model.addresses import Address, Prefix
from psid_agent.model.reader import Json
from psid_agent.settings import HostPort
from psid_agent.validate import decoding, yaml_syntax
from psid_agent.validate.problems import Place, did_you_mean
from psid_agent.validate.yaml_syntax import Value

SCHEMA = File(__file__).with_name("schema.json")
SRGB = range(16000, 24000)

_LONGEST_NAME = 64
_MOST_MISTAKES = 20

_Entry = TypeVar("_Entry")


class Neighbor(NamedTuple):
    interface: str
    address: str


@dataclass(frozen=True)
class Node:
    name: str
    place: Place
    address: HostPort | File | None
    locator: Prefix | None
    source: Address | None
    core: list[str]
    neighbors: Mapping[str, Neighbor]
    extra: Value | None


class Site(NamedTuple):
    interfaces: list[str]
    prefixes: list[Prefix]


@dataclass(frozen=True)
class Tenant:
    name: str
    place: Place
    table: int | None  # None: the main table
    sites: Mapping[str, Site]


@dataclass(frozen=True)
class Path:
    name: str
    place: Place
    ends: tuple[str, str]
    carries: list[str]
    via: Mapping[str, list[str]]
    is_mpls: bool
    probe: int | None  # milliseconds, as is `loss`
    loss: int | None
    protect: bool

    @property
    def directions(self) -> tuple[tuple[str, str], ...]:
        return self.ends, (self.ends[1], self.ends[0])

    def hops(self, way: str, headend: str) -> list[str]:
        """Every node of one candidate path, from `headend` to the other end."""
        hops = [self.ends[0], *self.via[way], self.ends[1]]
        return hops if headend == hops[0] else hops[::-1]


@dataclass(frozen=True)
class Network:
    file: File
    nodes: Mapping[str, Node]
    tenants: Mapping[str, Tenant]
    paths: Mapping[str, Path]
    is_compressed: bool
    srgb: range


class Mistake(PsidError):
    def __init__(self, place: Place, message: str, hint: str | None = None) -> None:
        super().__init__(f"{place}: {message}" + (f"; {hint}" if hint else ""))


def refuse(mistakes: Collection[str]) -> None:
    if unique := list(dict.fromkeys(mistakes)):
        more = len(unique) - _MOST_MISTAKES
        raise PsidError("\n".join([*unique[:_MOST_MISTAKES], *[f"and {more:,} more"] * (more > 0)]))


def read(file: File) -> Network:
    top = _fields(yaml_syntax.parse(decoding.read(str(file)), str(file)), "network")
    reader = _Reader(top)
    nodes = reader.each(top["nodes"], reader.node)
    refuse(reader.mistakes)
    tenants = reader.each(top.get("tenants"), reader.tenant)
    refuse(reader.mistakes)
    paths = reader.each(top.get("paths"), lambda name, v: reader.path(name, v, nodes, tenants))
    refuse(reader.mistakes)
    srgb = _label_range(top["srgb"]) if "srgb" in top else SRGB
    return Network(file, nodes, tenants, paths, reader.is_compressed, srgb)


class _Reader:
    def __init__(self, top: Mapping[str, Value]) -> None:
        self.mistakes: list[str] = []
        self.is_compressed = bool(_choice(top.get("compression"), "next-csid"))
        self._plane = _choice(top.get("plane"), "srv6", "mpls")
        self._node_names = _mapping(top["nodes"]).keys()
        self._claims: dict[tuple[object, ...], tuple[str, Place]] = {}
        self._locators: list[tuple[Prefix, str]] = []

    def each(self, value: Value | None, parse: Callable[[str, Value], _Entry]) -> dict[str, _Entry]:
        found = {}
        for name, entry in _mapping(value).items():
            with self._noting():
                found[name] = parse(_name(name, entry.place), entry)
        return found

    def node(self, name: str, value: Value) -> Node:
        fields = _fields(value, "node")
        if "/" in name or name.startswith("."):
            raise Mistake(
                value.place, f"{name!r} cannot name a file", "use no / and no leading dot"
            )
        locator = self._locator(name, fields["locator"]) if "locator" in fields else None
        source = _address(fields["source"]) if "source" in fields else None
        if locator and not self.is_compressed:
            source = source or Address.from_int(int(locator.address) + 1)
        elif locator and source and locator.covers(source):
            message = "with next-csid, every address under the locator is a SID"
            raise Mistake(fields["source"].place, message, "give a source outside it")
        neighbors = {}
        for peer, entry in _mapping(fields.get("neighbors")).items():
            hop = _fields(entry, "neighbor")
            _known(peer, entry.place, "node", self._node_names)
            neighbors[peer] = Neighbor(_word(hop["interface"]), str(_address(hop["address"])))
        core = [*map(_word, _list(fields.get("core"))), *(n.interface for n in neighbors.values())]
        for interface in core:
            self._claims[name, "interface", interface] = "the core", value.place
        address = _agent(fields["address"]) if "address" in fields else None
        if address:
            self._claim((address,), name, fields["address"].place, f"the address {address}")
        return Node(
            *(name, value.place, address, locator),
            source=source,
            core=list(dict.fromkeys(core)),
            neighbors=neighbors,
            extra=fields.get("extra"),
        )

    def tenant(self, name: str, value: Value) -> Tenant:
        fields, sites, owner = _fields(value, "tenant"), {}, f"tenant {name!r}"
        table = _text(fields["table"])
        if table != "main" and not re.fullmatch(r"[1-9][0-9]{0,9}", table):
            raise Mistake(
                fields["table"].place, f"{table!r} is no table", "give its number, or main"
            )
        for node, entry in _mapping(fields["sites"]).items():
            _known(node, entry.place, "node", self._node_names)
            site = _fields(entry, "site")
            self._claim((node, "table", table), owner, entry.place, f"table {table} of {node}")
            interfaces = _list(site.get("interfaces"))
            for each in interfaces:
                what = f"{node}'s interface {_word(each)!r}"
                self._claim((node, "interface", _word(each)), owner, each.place, what)
            prefixes = dict.fromkeys(map(_prefix, _list(site.get("prefixes"))))
            sites[node] = Site(list(map(_word, interfaces)), list(prefixes))
        return Tenant(name, value.place, None if table == "main" else int(table), sites)

    def path(
        self, name: str, value: Value, nodes: Mapping[str, Node], tenants: Mapping[str, Tenant]
    ) -> Path:
        fields = _fields(value, "path")
        ends = _references(fields["between"], "node", nodes)
        if len(ends) != 2:
            raise Mistake(fields["between"].place, "a path has two ends", "write [A, B]")
        via = {}
        for way, entry in _mapping(fields.get("via")).items():
            via[_name(way, entry.place)] = passed = _references(entry, "node", nodes)
            if twice := [end for end in ends if end in passed]:
                raise Mistake(entry.place, f"{twice[0]} is an end", "list only the nodes between")
        path = Path(
            *(name, value.place, (ends[0], ends[1])),
            carries=_references(fields.get("carries"), "tenant", tenants),
            via=via or {"direct": []},
            is_mpls=(_choice(fields.get("plane"), "srv6", "mpls") or self._plane) == "mpls",
            probe=_milliseconds(fields.get("probe"), 1, 3_600_000),
            loss=_milliseconds(fields.get("loss"), 10, 60_000),
            protect=_choice(fields.get("protect"), "true", "false") == "true",
        )
        if path.protect and not 2 <= len(via) <= limits.MEMBERS:
            hint = f"give `via` 2 to {limits.MEMBERS} entries"
            raise Mistake(fields["protect"].place, "a copy goes down each candidate path", hint)
        _check_hops(path, nodes)
        for tenant in path.carries:
            self._carry(path, tenants[tenant], fields["carries"].place)
        return path

    def _carry(self, path: Path, tenant: Tenant, place: Place) -> None:
        for headend, egress in path.directions:
            if egress not in tenant.sites:
                hint = f"add one under `sites`, on line {tenant.place.line}"
                raise Mistake(place, f"tenant {tenant.name!r} has no site at {egress}", hint)
            for prefix in tenant.sites[egress].prefixes:
                what = f"{tenant.name}'s traffic from {headend} to {prefix}"
                self._claim((headend, tenant.name, prefix), f"path {path.name!r}", place, what)

    def _locator(self, name: str, value: Value) -> Prefix:
        prefix = _prefix(value)
        if prefix.address.bits != 128 or prefix.length > 96:
            raise Mistake(value.place, "a locator is an IPv6 prefix, /96 or shorter")
        if self.is_compressed and not (
            prefix.length == 48 and 0 < int(prefix.address) >> 80 & 0xFFFF < 0xE000
        ):
            message = "with next-csid, a locator is a /48 whose third group is 1 to dfff"
            raise Mistake(value.place, message, "such as 2001:db8:a::/48")
        for other, owner in self._locators:
            if other.covers(prefix.address) or prefix.covers(other.address):
                raise Mistake(value.place, f"{prefix} overlaps the locator of {owner}")
        self._locators.append((prefix, name))
        return prefix

    def _claim(self, key: tuple[object, ...], owner: str, place: Place, what: str) -> None:
        first, there = self._claims.setdefault(key, (owner, place))
        if first != owner:
            raise Mistake(place, f"{what} already belongs to {first}, on line {there.line}")

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except Mistake as mistake:
            self.mistakes.append(str(mistake))


def _check_hops(path: Path, nodes: Mapping[str, Node]) -> None:
    for way in path.via:
        hops = path.hops(way, path.ends[0])
        for node in map(nodes.__getitem__, hops):
            if not (path.is_mpls or node.locator):
                hint = f"add one on line {node.place.line}"
                raise Mistake(path.place, f"{node.name} has no locator, which SRv6 needs", hint)
            if (path.probe or not path.is_mpls) and node.name in path.ends and not node.source:
                hint = f"add `source` on line {node.place.line}"
                raise Mistake(
                    path.place, f"{node.name} has no address of its own to send from", hint
                )
        for one, other in (*pairwise(hops), *pairwise(hops[::-1])) if path.is_mpls else ():
            if other not in nodes[one].neighbors:
                hint = f"add it on line {nodes[one].place.line}, or name every hop in `via`"
                raise Mistake(path.place, f"{other} is not among the `neighbors` of {one}", hint)


@cache
def _shape(kind: str) -> Json:
    schema: Json = json.loads(SCHEMA.read_text())
    return dict(schema["definitions"].get(kind, schema))


def _fields(value: Value, kind: str) -> dict[str, Value]:
    """The JSON Schema says which keys there are."""
    members, shape = _mapping(value), _shape(kind)
    for key, member in members.items():
        if key not in (keys := shape["properties"]):
            hint = did_you_mean(key, keys) or f"it has {', '.join(keys)}"
            raise Mistake(member.place, f"a {kind} has no {key!r}", hint)
    for key in shape.get("required", ()):
        if key not in members:
            raise Mistake(value.place, f"this {kind} needs `{key}`")
    return members


def _mapping(value: Value | None) -> dict[str, Value]:
    if value is None or value.content == "":
        return {}
    if not isinstance(value.content, dict):
        raise Mistake(value.place, "expected keys with values", "write {key: value}")
    return value.content


def _list(value: Value | None) -> list[Value]:
    if value is None or value.content == "":
        return []
    if not isinstance(value.content, list):
        raise Mistake(value.place, "expected a list", "write [a, b]")
    return value.content


def _text(value: Value) -> str:
    if not isinstance(value.content, str):
        raise Mistake(value.place, "expected one value", "put it in quotes if it has : or [")
    return value.content.strip()


def _name(text: str, place: Place) -> str:
    if not (text.isprintable() and text == text.strip() and 0 < len(text) <= _LONGEST_NAME):
        hint = f"use 1 to {_LONGEST_NAME} printable characters, with no space around them"
        raise Mistake(place, f"{text[:80]!r} is no name", hint)
    return text


def _word(value: Value) -> str:
    return _name(_text(value), value.place)


def _known(name: str, place: Place, kind: str, names: Collection[str]) -> str:
    if name not in names:
        hint = did_you_mean(name, names) or f"add it under `{kind}s`"
        raise Mistake(place, f"there is no {kind} {name!r}", hint)
    return name


def _references(value: Value | None, kind: str, names: Collection[str]) -> list[str]:
    found: list[str] = []
    for each in _list(value):
        if (name := _known(_text(each), each.place, kind, names)) in found:
            raise Mistake(each.place, f"{name} is listed twice")
        found.append(name)
    return found


def _choice(value: Value | None, *words: str) -> str | None:
    if value and (text := _text(value)).lower() not in words:
        raise Mistake(value.place, f"{text!r} is not allowed", f"write {' or '.join(words)}")
    return _text(value).lower() if value else None


def _milliseconds(value: Value | None, least: int, most: int) -> int | None:
    if value is None:
        return None
    if not (found := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?(ms|s)", text := _text(value))):
        raise Mistake(value.place, f"{text!r} is no duration", "write it as 20ms or 1s")
    count = Decimal(found[1]) * (1000 if found[2] == "s" else 1)
    if count % 1 or not least <= count <= most:
        hint = f"use whole milliseconds, from {least}ms to {most // 1000}s"
        raise Mistake(value.place, f"{text} is not allowed", hint)
    return int(count)


def _address(value: Value) -> Address:
    try:
        return Address.parse(_text(value))
    except (OSError, ValueError):
        raise Mistake(value.place, f"{_text(value)!r} is not an IP address") from None


def _prefix(value: Value) -> Prefix:
    try:
        written = Prefix.parse(_text(value))
        if not 0 <= written.length <= written.address.bits:
            raise ValueError
    except (OSError, ValueError):
        hint = "write it as 10.1.0.0/24 or 2001:db8:a::/48"
        raise Mistake(value.place, f"{_text(value)!r} is not a prefix", hint) from None
    if (meant := Prefix.around(*written)) != written:
        raise Mistake(value.place, f"{written} has bits after its length", f"did you mean {meant}?")
    return written


def _agent(value: Value) -> HostPort | File:
    try:
        return File(text) if (text := _text(value)).startswith("/") else HostPort.parse(text, 830)
    except ValueError as error:
        raise Mistake(value.place, str(error)) from None


def _label_range(value: Value) -> range:
    found = re.fullmatch(r"([0-9]{1,7})-([0-9]{1,7})", _text(value))
    if not (found and SRGB.start <= int(found[1]) <= int(found[2]) < 1 << 20):
        raise Mistake(value.place, "this is no SRGB", "give a range within 16000-1048575")
    return range(int(found[1]), int(found[2]) + 1)
