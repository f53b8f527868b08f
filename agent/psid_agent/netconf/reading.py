"""The operations that read: get, get-config and get-data."""

from psid_agent.datastore.native import sr
from psid_agent.datastore.session import Datastore
from psid_agent.datastore.trees import Defaults, Format
from psid_agent.netconf import filters
from psid_agent.netconf.request import Request, data

NMDA = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"

_CONFIG_FILTER = {"": 0, "true": sr.SR_OPER_NO_STATE, "false": sr.SR_OPER_NO_CONFIG}


def get_config(request: Request) -> bytes:
    return data(_read(request, request.datastore("source"), filters.from_filter(request)))


def get(request: Request) -> bytes:
    return data(_read(request, Datastore.OPERATIONAL, filters.from_filter(request)))


def get_data(request: Request) -> bytes:
    """RFC 8526, section 3.1.1."""
    datastore = request.datastore("datastore")
    xpath = filters.EVERYTHING
    if (subtree := request.find("subtree-filter")) is not None:
        xpath = filters.from_subtree(request, subtree)
    elif (select := request.find("xpath-filter")) is not None:
        xpath = filters.from_xpath(request, select.text or "", select)
    depth = request.text("max-depth", "unbounded")
    options = 0
    if datastore is Datastore.OPERATIONAL:
        options = _CONFIG_FILTER[request.text("config-filter")]
    elif request.text("config-filter") == "false":
        xpath = ""
    levels = 0 if depth == "unbounded" else int(depth)
    return data(_read(request, datastore, xpath, levels, options), NMDA)


def _read(
    request: Request, datastore: Datastore, xpath: str, depth: int = 0, options: int = 0
) -> bytes:
    if not xpath:
        return b""
    return request.session.get(datastore, xpath, Format.XML, _defaults(request), depth, options)


def _defaults(request: Request) -> Defaults:
    return Defaults[request.text("with-defaults", "explicit").upper().replace("-", "_")]
