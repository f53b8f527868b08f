"""A user's rights to data nodes (RFC 8341, 3.4.5).

sysrepo enforces them, but only on what a commit turns out to change. This answers beforehand, and
for nodes that need not exist.
"""

import grp
import os
import pwd
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.native import extra, text
from psid_agent.datastore.nodes import Node, Schema
from psid_agent.datastore.session import Datastore, Session
from psid_agent.model.reader import Json

MODULE = "ietf-netconf-acm"
ROOT = f"{MODULE}:nacm"
WRITES = "create", "update", "delete"

_PREDICATE = r"""\[\s*(?:[\w.-]+:)?([\w.-]+)\s*=\s*('[^']*'|"[^"]*"|[^\]]*?)\s*\]"""
_STEP = re.compile(rf"/(?:([\w.-]+):)?([\w.-]+)((?:{_PREDICATE})*)")


class Step(NamedTuple):
    schema: Schema
    keys: Mapping[str, str]  # a key that is left out may have any value


# A node, or with keys left out, all the nodes that could be there.
Place = tuple[Step, ...]


def place_of(node: Node) -> Place:
    return (*(place_of(node.parent) if node.parent else ()), Step(node.schema, node.keys))


def place_at(context: Any, path: str) -> Place:
    """Empty if `path`, which is in the form of RFC 7951, leads to no data node."""
    steps, names = [], ""
    for module, name, keys in _steps(path):
        names += f"/{module}:{name}"
        if (schema := Schema.at(context, names)) is None:
            return ()
        steps.append(Step(schema, keys))
    return tuple(steps)


def _steps(path: str, user: str = "") -> Iterator[tuple[str, str, Mapping[str, str]]]:
    module = ""
    for step in _STEP.finditer(path):
        module = step[1] or module
        pairs = re.findall(_PREDICATE, step[3])
        yield module, step[2], {k: user if value == "$USER" else value[1:-1] for k, value in pairs}


def below(place: Place) -> Iterator[Place]:
    return ((*place, Step(child, {})) for child in place[-1].schema.children())


@dataclass(frozen=True)
class _Rule:
    permits: bool
    operations: Sequence[str]
    module: str
    path: Sequence[tuple[str, str, Mapping[str, str]]]  # each step's module, name and keys

    @classmethod
    def read(cls, rule: Json, user: str) -> Self:
        path = list(_steps(rule.get("path", ""), user))
        operations = rule["access-operations"].replace("*", " ".join(("read", *WRITES))).split()
        return cls(rule["action"] == "permit", operations, rule["module-name"], path)

    def meets(self, place: Place) -> bool | None:
        """Whether its path runs along `place`. None if that depends on a key that is left out."""
        certain = True
        for depth, ((module, name, keys), step) in enumerate(
            zip(self.path, place, strict=False), 1
        ):
            # sysrepo compares text, so a path that ends in `key` covers `key-file` too.
            is_open = depth == len(self.path) and not keys
            is_named = step.schema.name.startswith(name) if is_open else step.schema.name == name
            if module != step.schema.module or not is_named:
                return False
            if any(step.keys.get(key, value) != value for key, value in keys.items()):
                return False
            certain = certain and keys.keys() <= step.keys.keys()
        return certain or None


class Rights:
    """By the rules in running, so make one before an edit is staged."""

    def __init__(self, session: Session) -> None:
        self.user = session.user or ""
        with session.unrestricted():
            self._nacm = stored(session, Datastore.RUNNING)
        is_exempt = session.user in (None, text(extra.sr_nacm_get_recovery_user()))
        self._rules = list(_rules_of(self._nacm, self.user))
        self._throughout: dict[tuple[str, tuple[Schema, ...]], bool] = {}
        self.are_unlimited = (
            is_exempt or not self._nacm["enable-nacm"] or self._starts_by_permitting_all()
        )

    def allow(self, operation: str, place: Place) -> bool:
        """Whether it is permitted whatever the keys that are left out.

        As in sysrepo, the way to a node that is permitted is open too.
        """
        schema, leads_to_permitted = place[-1].schema, False
        for rule in self._rules:
            if operation not in rule.operations or (meets := rule.meets(place)) is False:
                continue
            if len(rule.path) > len(place):
                leads_to_permitted |= rule.permits and meets is True
            elif rule.module in ("*", schema.module) and (meets or not rule.permits):
                return rule.permits or leads_to_permitted
        return leads_to_permitted or self._by_default(operation, schema)

    def allow_throughout(self, operation: str, place: Place) -> bool:
        """The same for the node and all that could be under it."""
        return self._allow_in_any(operation, place) or (
            self.allow(operation, place)
            and all(self.allow_throughout(operation, child) for child in below(place))
        )

    def denial(self, node: Node, reason: str | None = None) -> Rejected:
        message = reason or (
            f'Access to the data model "{node.schema.module}" is denied because '
            f'"{self.user}" NACM authorization failed.'
        )
        return Rejected(Fault("access-denied", message, node.path, layer="protocol"))

    def _allow_in_any(self, operation: str, place: Place) -> bool:
        """Throughout every entry of the lists on the way, which is worked out only once."""
        key = operation, tuple(step.schema for step in place)
        if key not in self._throughout:
            general = tuple(Step(step.schema, {}) for step in place)
            self._throughout[key] = self.allow(operation, general) and all(
                self._allow_in_any(operation, child) for child in below(general)
            )
        return self._throughout[key]

    def _by_default(self, operation: str, schema: Schema) -> bool:
        kind = "read" if operation == "read" else "write"
        marks = {f"{MODULE}:default-deny-all", f"{MODULE}:default-deny-{kind}"}
        return not marks & schema.extensions and self._nacm[f"{kind}-default"] == "permit"

    def _starts_by_permitting_all(self) -> bool:
        return any(
            rule.permits
            and (rule.module, rule.path) == ("*", [])
            and {"read", *WRITES} <= set(rule.operations)
            for rule in self._rules[:1]
        )


def stored(session: Session, datastore: Datastore | None) -> Json:
    settings: Json = session.get_json(datastore, f"/{ROOT}").get(ROOT, {})
    return settings


def require_a_writer(rules: Json) -> None:
    """Refuse NACM settings, given with their defaults, under which nobody could write."""
    if rules["enable-nacm"] and rules["write-default"] == "deny" and "rule-list" not in rules:
        message = "this would remove every NACM rule, and nobody could write again"
        raise Rejected(Fault("invalid-value", message, f"/{ROOT}"))


def _rules_of(nacm: Json, user: str) -> Iterator[_Rule]:
    listed = nacm.get("groups", {}).get("group", [])
    groups = {group["name"] for group in listed if user in group.get("user-name", [])}
    if nacm["enable-external-groups"]:
        groups |= _system_groups(user)
    for rules in nacm.get("rule-list", []) if groups else []:
        if {"*", *groups} & set(rules.get("group", [])):
            for rule in rules.get("rule", []):
                if "rpc-name" not in rule and "notification-name" not in rule:
                    yield _Rule.read(rule, user)


def _system_groups(user: str) -> set[str]:
    with suppress(KeyError):
        numbers = os.getgrouplist(user, pwd.getpwnam(user).pw_gid)
        return {grp.getgrgid(number).gr_name for number in numbers}
    return set()
