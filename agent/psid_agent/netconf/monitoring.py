"""What the endpoint says of itself: capabilities, schemas, sessions and statistics (RFC 6022)."""

from collections import Counter
from collections.abc import Iterator, Mapping
from xml.sax.saxutils import escape

from psid_agent.datastore import modules
from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.modules import Module
from psid_agent.datastore.session import Datastore, Session
from psid_agent.model import MODULE
from psid_agent.model.reader import Json
from psid_agent.netconf.messages import date_and_time, protocol_error
from psid_agent.netconf.request import Request, data
from psid_agent.netconf.server import Server

NAMESPACE = "urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring"
STATE_PATH = "/ietf-netconf-monitoring:netconf-state"
BASE_1_0, BASE_1_1 = (f"urn:ietf:params:netconf:base:{version}" for version in ("1.0", "1.1"))

_CAPABILITIES = (
    *("writable-running:1.0", "candidate:1.0", "confirmed-commit:1.1", "rollback-on-error:1.0"),
    *("validate:1.1", "startup:1.0", "xpath:1.0", "notification:1.0", "interleave:1.0"),
    "with-defaults:1.0?basic-mode=explicit&also-supported=report-all,report-all-tagged,trim",
)
_LIBRARY = "ietf-yang-library:yang-library"
_PER_SESSION = ("in-rpcs", "in-bad-rpcs", "out-rpc-errors", "out-notifications")
_PER_SERVER = ("in-bad-hellos", "in-sessions", "dropped-sessions", *_PER_SESSION)


def capabilities(session: Session, installed: Mapping[str, Module]) -> Iterator[str]:
    yield from (BASE_1_0, BASE_1_1)
    yield from (f"urn:ietf:params:netconf:capability:{name}" for name in _CAPABILITIES)
    content = session.get_json(Datastore.OPERATIONAL, f"/{_LIBRARY}/content-id")
    revision = installed["ietf-yang-library"].revision
    yield (
        "urn:ietf:params:netconf:capability:yang-library:1.1"
        f"?revision={revision}&content-id={content[_LIBRARY]['content-id']}"
    )
    for module in installed.values():
        if module.is_yang_1_0:  # those of YANG 1.1 are in the library alone (RFC 7950, 5.6.4)
            features = f"&features={','.join(module.features)}" if module.features else ""
            yield f"{module.namespace}?module={module.name}&revision={module.revision}{features}"


def schemas(session: Session) -> list[Json]:
    """Every module and submodule, imported ones too."""
    library = session.get_json(Datastore.OPERATIONAL, f"/{_LIBRARY}/module-set")[_LIBRARY]
    return [
        {
            "identifier": part["name"],
            "version": part.get("revision", ""),
            "format": "ietf-netconf-monitoring:yang",
            "namespace": module["namespace"],
            "location": ["NETCONF"],
        }
        for module_set in library["module-set"]
        for module in module_set["module"] + module_set.get("import-only-module", [])
        for part in [module, *module.get("submodule", [])]
    ]


def get_schema(request: Request) -> bytes:
    name, version = request.text("identifier"), request.text("version")
    if request.text("format", "yang").rpartition(":")[2] != "yang":
        raise protocol_error("invalid-value", "schemas are served in the format 'yang' only")
    with request.session.unrestricted():
        known = schemas(request.session)
    versions = [
        schema["version"]
        for schema in known
        if schema["identifier"] == name and version in ("", schema["version"])
    ]
    if len(versions) > 1:
        message = f"{name} has the versions {', '.join(versions)}; name one"
        raise Rejected(Fault("operation-failed", message, app_tag="data-not-unique"))
    source = modules.source(request.session, name, versions[0]) if versions else None
    if source is None:
        raise protocol_error("invalid-value", f"there is no schema {name!r} {version}".strip())
    return data(escape(source).encode(), NAMESPACE)


def state(server: Server) -> Json:
    with server.connection.session() as session:
        return {
            "capabilities": {"capability": list(capabilities(session, server.modules))},
            "datastores": {"datastore": list(_datastores(session))},
            "schemas": {"schema": schemas(session)},
            "sessions": {
                "session": [
                    {
                        **client.identity,
                        "transport": _transport(client.transport.host),
                        "login-time": date_and_time(client.login_time),
                        **_counts(client.counts, _PER_SESSION),
                    }
                    for client in list(server.clients.values())
                ]
            },
            "statistics": {
                "netconf-start-time": date_and_time(server.start_time),
                **_counts(server.counts, _PER_SERVER),
            },
        }


def _datastores(session: Session) -> Iterator[Json]:
    for datastore in (Datastore.RUNNING, Datastore.CANDIDATE, Datastore.STARTUP):
        entry: Json = {"name": str(datastore)}
        if holder := session.lock_holder(datastore):
            lock = {"locked-by-session": holder[0], "locked-time": date_and_time(holder[1])}
            entry["locks"] = {"global-lock": lock}
        yield entry


def _counts(counts: Counter[str], names: tuple[str, ...]) -> Json:
    return {name: counts[name] % 2**32 for name in names}


def _transport(host: str | None) -> str:
    return "ietf-netconf-monitoring:netconf-ssh" if host else f"{MODULE}:local-socket"
