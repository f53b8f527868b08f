"""Calls an agent's `ping` or `trace`, and shows what it found."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lxml import etree

from psid_agent.client import sessions, terminal
from psid_agent.errors import PsidError, printable
from psid_agent.model import NAMESPACE
from psid_agent.model.reader import Json

_NUMBERS = {"sent", "received", "round-trip", "mtu", "number"}
_PSID = {True: "known", False: "unknown", None: None}


def call(session: Any, rpc: str, leaves: Mapping[str, object]) -> list[Json]:
    """An entry for each segment list, with the members that the RPC's output has."""
    request = etree.Element(f"{{{NAMESPACE}}}{rpc}")
    for name, value in leaves.items():
        if value is not None:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            try:
                etree.SubElement(request, f"{{{NAMESPACE}}}{name}").text = text
            except ValueError:
                raise PsidError(f"{text!r} cannot be a {name}") from None
    reply = etree.fromstring(session.dispatch(request).xml.encode())
    return [members(each) for each in reply.iterfind(f"{{{NAMESPACE}}}segment-list")]


def ask_egress(session: Any, egress: Any, leaves: Mapping[str, object], found: Json) -> Json:
    """Silence does not say which way failed. The egress's count of requests does."""
    if found["result"] != "no-answer":
        return found
    before = _requests_seen(egress)
    only = {"candidate-path": found["candidate-path"], "segment-list": found["name"]}
    (again,) = call(session, "ping", {**leaves, **only})
    if again["result"] != "no-answer":
        return again
    if _requests_seen(egress) - before < again["sent"]:
        return found | {"message": f"{found['message']}, and requests do not reach the egress"}
    message = "requests reach the egress, and its replies are lost on the way back"
    return {**found, "result": "no-way-back", "node": None, "message": message}


def show(policy: str, lists: Sequence[Json]) -> None:
    def name(each: Json) -> str:
        return f"{each['candidate-path']}/{each['name']}"

    for each in (each for each in lists if "hop" in each):
        title = f"{policy}/{name(each)}"
        terminal.show(("Hop", "Node", "Segment", "Round trip"), _hops(each["hop"]), title)
    rows = [
        (
            *(name(each), each["result"], each.get("sent", 0), each.get("received", 0)),
            *(_delay(each), _PSID[each.get("psid-known")]),
        )
        for each in lists
    ]
    terminal.show(("List", "Result", "Sent", "Received", "Round trip", "PSID"), rows)
    for each in lists:
        if each["result"] != "ok":
            print(printable(f"{name(each)}: {each['message']}"))
        if "mtu" in each:
            limit = f"; larger ones end at {each['mtu-node']}" if "mtu-node" in each else ""
            print(printable(f"{name(each)}: carries packets of up to {each['mtu']} octets{limit}"))


def _hops(hops: Iterable[Json]) -> list[terminal.Row]:
    return [(h["number"], h.get("node", "no answer"), h.get("segment"), _delay(h)) for h in hops]


def _delay(entry: Json) -> str | None:
    return terminal.duration(1000 * entry["round-trip"]) if "round-trip" in entry else None


def _requests_seen(egress: Any) -> int:
    state = sessions.read(egress, "<oam><echo-requests/></oam>")
    if "echo-requests" not in state.get("oam", {}):
        raise PsidError("the agent at the egress is too old to count echo requests")
    return int(state["oam"]["echo-requests"])


def members(element: Any) -> Json:
    found: Json = {}
    for child in element:
        name = etree.QName(child).localname
        if name == "hop":
            found.setdefault(name, []).append(members(child))
        elif name == "psid-known":
            found[name] = child.text == "true"
        else:
            found[name] = int(child.text) if name in _NUMBERS else child.text
    return found
