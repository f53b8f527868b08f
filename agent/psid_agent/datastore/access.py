"""The NACM rules that a new agent starts with (RFC 8341)."""

from collections.abc import Collection

from psid_agent.datastore import nacm, trees
from psid_agent.datastore.connection import Connection
from psid_agent.datastore.native import extra, ly, sr
from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.subscription import Event
from psid_agent.datastore.trees import Format
from psid_agent.model.reader import Json

ADMIN = "admin"

_READ_ONLY = "read-only"
# NACM's defaults deny writes, but not these, with which a reader could get in a writer's way.
_DISRUPTIVE = ("lock", "commit", "discard-changes", "cancel-commit", "copy-config")

_RULES: Json = {
    "enable-external-groups": False,
    "groups": {"group": [{"name": ADMIN, "user-name": [ADMIN]}, {"name": _READ_ONLY}]},
    "rule-list": [
        {"name": ADMIN, "group": [ADMIN], "rule": [{"name": "everything", "action": "permit"}]},
        {
            "name": _READ_ONLY,
            "group": [_READ_ONLY],
            "rule": [
                {
                    "name": rpc,
                    "module-name": "ietf-netconf",
                    "rpc-name": rpc,
                    "access-operations": "exec",
                    "action": "deny",
                }
                for rpc in _DISRUPTIVE
            ],
        },
    ],
}


# When sysrepo refuses to `create` an entry that exists, it may still store the leaves in it, without
# asking NACM. The built-in endpoint checks edits first; under netopeer2, readers must not send any.
_NO_EDITS: Json = {
    "name": "read-only-under-netopeer2",
    "group": [_READ_ONLY],
    "rule": [
        {"name": rpc, "module-name": module, "rpc-name": rpc, "access-operations": "exec"}
        | {"action": "deny"}
        for module, rpc in (("ietf-netconf", "edit-config"), ("ietf-netconf-nmda", "edit-data"))
    ],
}


def provide_rules(session: Session, users: Collection[str], is_external: bool) -> None:
    """Store the rules if there are none, and make each user that is in no group a reader."""
    for datastore in (Datastore.STARTUP, Datastore.RUNNING):
        if not nacm.stored(session, datastore).get("rule-list"):
            session.merge(datastore, {nacm.ROOT: _RULES})
        if is_external:
            session.merge(datastore, {nacm.ROOT: {"rule-list": [_NO_EDITS]}})
        groups = nacm.stored(session, datastore).get("groups", {}).get("group", [])
        grouped = {user for group in groups for user in group.get("user-name", [])}
        if readers := sorted(set(users) - grouped):
            group = {"name": _READ_ONLY, "user-name": readers}
            session.merge(datastore, {nacm.ROOT: {"groups": {"group": [group]}}})


def prevent_lockout(event: Event, change: Session) -> None:
    """Refuse a change to running after which nobody could write to it."""
    if event is Event.CHANGE:
        nacm.require_a_writer(nacm.stored(change, None))


def current_rules(session: Session, datastore: Datastore) -> bytes:
    """As XML, whether or not the session's user may read them."""
    with session.unrestricted():
        return session.get(datastore, f"/{nacm.ROOT}")


def may_hide_data(connection: Connection) -> bool:
    """Whether any rule could keep data that are not secret from any user."""
    with connection.session() as session:
        stored = nacm.stored(session, Datastore.RUNNING)
    rules = (rule for rules in stored.get("rule-list", []) for rule in rules.get("rule", []))
    return stored["read-default"] == "deny" or any(map(_may_hide_data, rules))


def may_receive(session: Session, notification: bytes) -> bool:
    """Whether the session's user may have this notification, which is in XML."""
    with (
        session.context() as context,
        trees.operation(context, notification, Format.XML, ly.LYD_TYPE_NOTIF_YANG) as tree,
    ):
        return bool(extra.sr_nacm_check_operation(session.handle, tree) == sr.SR_ERR_OK)


def _may_hide_data(rule: Json) -> bool:
    covers_reads = rule["access-operations"] == "*" or "read" in rule["access-operations"]
    return rule["action"] == "deny" and covers_reads
