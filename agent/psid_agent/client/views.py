"""The tables of `psid show`, made from the top container's JSON, and that of `psid loss`."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

from psid_agent.client.loss import Verdict
from psid_agent.client.terminal import Row, duration, show
from psid_agent.model import documents
from psid_agent.model.reader import Json

_GROUP_COUNTERS = "forwarded", "discarded", "switches"
_BLANK = " "  # an empty cell shows a dash


@dataclass(frozen=True)
class View:
    title: str
    subtree: str  # the filter that fetches what the view needs
    headings: tuple[str, ...]
    rows: Callable[[Json], Iterator[Row]]
    is_optional: bool = False  # left out when it is empty and was not asked for
    rare: tuple[str, ...] = ()  # the headings of columns that are left out while they are empty
    keys: int = 1  # how many of the first columns tell the rows apart

    def show(self, state: Json) -> bool:
        """Print the table, if it has a row."""
        if rows := list(self.rows(state)):
            columns = zip(self.headings, *rows, strict=True)
            kept = (each for each in columns if each[0] not in self.rare or any(each[1:]))
            headings, *body = zip(*kept, strict=True)
            show(headings, body, self.title, self.keys)
        return bool(rows)


def show_periods(periods: Iterable[Verdict]) -> None:
    rows = [
        (
            *(each.path, str(each.number), each.sent, each.received, each.lost),
            duration(each.delay),
            each.where,
        )
        for each in periods
    ]
    show(("Path", "Period", "Sent", "Received", "Lost", "Delay", "Where"), rows)


def _interfaces(state: Json) -> Iterator[Row]:
    for entry in state.get("dataplane", {}).get("interface", []):
        yield (
            *(entry["name"], entry.get("attachment"), entry.get("transmit")),
            *(_tenant_of(entry), ", ".join(entry.get("served-on", [])), entry.get("error")),
        )


def _tenants(state: Json) -> Iterator[Row]:
    """A row for each route. Only a tenant's first row names it."""
    interfaces = defaultdict(list)
    for entry in state.get("dataplane", {}).get("interface", []):
        interfaces[_tenant_of(entry)].append(entry["name"])
    up = {each["name"] for each in state.get("policy", []) if "active-candidate-path" in each}
    for tenant in state.get("tenant", []):
        whose = tenant["name"], str(tenant["table"]), ", ".join(interfaces[tenant["name"]])
        routes = [*tenant.get("route", []), *tenant.get("learned-route", [])]
        if not routes:
            yield *whose, None, None, None, None, None
        for route in routes:
            status = route.get("status", "up" if route.get("policy") in up else "down")
            service, color = (str(route.get(name, "")) for name in ("service-sid", "color"))
            yield *whose, route["prefix"], service, color, route.get("policy"), status
            whose = _BLANK, _BLANK, _BLANK


def _sids(state: Json) -> Iterator[Row]:
    srv6 = state.get("srv6", {})
    for entry in (*srv6.get("local-sid", []), *srv6.get("learned-sid", [])):
        yield (
            entry.get("sid") or entry["prefix"].removesuffix("/128"),
            *(entry["behavior"].rpartition(":")[2], ", ".join(entry.get("flavor", []))),
            *(str(entry.get("table", "")), "configured" if "sid" in entry else "learned"),
            "also a PSID" if entry.get("clashes-with-psid") else None,
        )


def _tenant_of(interface: Json) -> str | None:
    """One that does not exist yet has only what is configured."""
    name: str | None = interface.get("active-tenant", interface.get("tenant"))
    return name


def _psids(state: Json) -> Iterator[Row]:
    for entry in documents.paths(state):
        yield (
            str(entry["id"]),
            *_traffic(entry),
            _ago(entry.get("counters", {})),
            entry.get("description"),
        )


def _unknown(state: Json) -> Iterator[Row]:
    for entry in state.get("srv6", {}).get("unknown-psid", []):
        yield entry["id"], entry["source"], int(entry["packets"]), _ago(entry)
    for entry in state.get("oam", {}).get("unknown-label", []):
        yield str(entry["label"]), None, int(entry["packets"]), _ago(entry)


def _policies(state: Json) -> Iterator[Row]:
    for policy, path, entry in documents.segment_lists(state):
        active = "*" if path["name"] == policy.get("active-candidate-path") else ""
        invalid = "" if entry.get("status", "valid") == "valid" else "!"
        names = policy["name"], path["name"] + active, entry["name"] + invalid
        yield *names, str(entry.get("psid", "")), *_traffic(entry), str(entry.get("path-mtu", ""))


def _protection(state: Json) -> Iterator[Row]:
    for group in state.get("protection-group", []):
        counts = (int(group.get("counters", {}).get(name, 0)) for name in _GROUP_COUNTERS)
        yield group["name"], str(group.get("active", "")), group.get("reason"), *counts


def _copies(state: Json) -> Iterator[Row]:
    for group in state.get("protection-group", []):
        for member in group.get("member", []):
            counts = (member[name] for name in ("first", "duplicate", "missing", "outside-window"))
            yield group["name"], str(member["psid"]), *map(int, counts)


def _bidirectional(state: Json) -> Iterator[Row]:
    for path in state.get("bidirectional-path", []):
        packets = (_traffic(path.get(way, {}))[0] for way in ("forward", "reverse"))
        yield path["name"], path.get("type", "associated"), path.get("status"), *packets


def _stamp(state: Json) -> Iterator[Row]:
    for session, path, entry in documents.probed(state):
        figures = entry.get("statistics", {})
        one_way, round_trip = figures.get("one-way", {}), figures.get("round-trip", {})
        alarms = [name for name in ("delay", "loss") if entry.get(f"{name}-alarm")]
        alarms += [entry["egress-check"]] if "fault" in entry else []
        alarms += ["key-error"] if "key-error" in session else []
        yield (
            *(session["name"], f"{path['name']}/{entry['name']}"),
            ", ".join([entry.get("status", "pending"), *alarms]),
            *(int(figures.get(name, 0)) for name in ("sent", "lost")),
            *(duration(one_way.get(name)) for name in ("mean", "percentile-99", "variation")),
            duration(round_trip.get("mean")),
            "synced" if state["stamp"].get("clock", {}).get("synchronized") else "free",
        )


def _two_way(state: Json) -> Iterator[Row]:
    for session, path, entry in documents.probed(state):
        if "reflector-synchronized" in entry:
            figures = entry["statistics"]
            traffic = figures.get("traffic", {})
            counts = (
                *(figures.get(name) for name in ("lost-forward", "lost-backward")),
                *(traffic.get(name) for name in ("sent", "lost")),
            )
            yield (
                *(session["name"], f"{path['name']}/{entry['name']}"),
                duration(figures.get("backward", {}).get("mean")),
                "synced" if entry["reflector-synchronized"] else "free",
                entry.get("return-path"),
                *(None if each is None else int(each) for each in counts),
            )


def _reflector(state: Json) -> Iterator[Row]:
    for name, count in documents.reflections(state):
        if count or name == "reflected":
            yield name, count


def _traffic(entry: Json) -> tuple[int, int]:
    counters = entry.get("counters", {})
    return int(counters.get("packets", 0)), int(counters.get("octets", 0))


def _ago(entry: Json) -> str:
    if not (seen := entry.get("last-seen")):
        return "never"
    seconds = max((datetime.now(UTC) - datetime.fromisoformat(seen)).total_seconds(), 0)
    for unit, size in (("d", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= size:
            return f"{seconds // size:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"


VIEWS = {
    "interfaces": View(
        "Interfaces",
        "<dataplane/>",
        ("Name", "Attachment", "Transmit", "Tenant", "Served on", "Error"),
        _interfaces,
        rare=("Tenant", "Served on"),
    ),
    "tenants": View(
        "Tenants",
        "<tenant/><dataplane/><policy/>",
        ("Tenant", "Table", "Interfaces", "Route", "Service SID", "Color", "Policy", "Status"),
        _tenants,
        rare=("Service SID", "Color"),
    ),
    "sids": View(
        "SIDs",
        "<srv6><local-sid/><learned-sid/></srv6>",
        ("SID", "Behavior", "Flavors", "Table", "Source", "Clash"),
        _sids,
        rare=("Flavors", "Table", "Clash"),
    ),
    "psids": View(
        "PSIDs",
        "<srv6><psid/></srv6><mpls><psid/></mpls>",
        ("PSID", "Packets", "Octets", "Last seen", "Description"),
        _psids,
    ),
    "policies": View(
        "Policies (* active, ! invalid)",
        "<policy/>",
        ("Policy", "Path", "List", "PSID", "Packets", "Octets", "MTU"),
        _policies,
        keys=3,
        rare=("MTU",),
    ),
    "protection": View(
        "Protection groups",
        "<protection-group/>",
        ("Group", "Active", "Reason", "Forwarded", "Discarded", "Switches"),
        _protection,
        is_optional=True,
    ),
    "copies": View(
        "Numbered copies",
        "<protection-group/>",
        ("Group", "Member", "First", "Duplicate", "Missing", "Outside window"),
        _copies,
        is_optional=True,
    ),
    "bidirectional": View(
        "Bidirectional paths",
        "<bidirectional-path/>",
        ("Name", "Type", "Status", "Packets out", "Packets in"),
        _bidirectional,
        is_optional=True,
    ),
    "stamp": View(
        "STAMP",
        "<stamp><session/><clock/></stamp>",
        (
            *("Session", "List", "Status", "Sent", "Lost"),
            *("One-way", "99%", "Variation", "Round trip", "Clock"),
        ),
        _stamp,
        keys=2,
        is_optional=True,
    ),
    "two-way": View(
        "Two-way STAMP",
        "<stamp><session/></stamp>",
        (
            *("Session", "List", "Delay back", "Far clock", "Return path"),
            *("Lost out", "Lost back", "Traffic", "Traffic lost"),
        ),
        _two_way,
        keys=2,
        is_optional=True,
    ),
    "reflector": View(
        "STAMP reflector",
        "<stamp><reflector/></stamp>",
        ("Counter", "Count"),
        _reflector,
        is_optional=True,
    ),
    "unknown": View(
        "Unknown PSIDs",
        "<srv6><unknown-psid/></srv6><oam><unknown-label/></oam>",
        ("PSID", "Source", "Packets", "Last seen"),
        _unknown,
    ),
    "drops": View(
        "Drops",
        "<srv6><counters/></srv6><mpls><counters/></mpls>",
        ("Plane", "Reason", "Packets"),
        documents.drops,
    ),
}
