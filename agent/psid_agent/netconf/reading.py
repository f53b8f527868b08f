"""The operations that read: get, get-config and get-data."""

import math
from dataclasses import replace

from psid_agent.datastore.selection import Filter
from psid_agent.datastore.session import Datastore
from psid_agent.datastore.trees import Defaults
from psid_agent.netconf.filters import EVERYTHING, Filters
from psid_agent.netconf.messages import BASE, Body, unpacked
from psid_agent.netconf.request import Request

NMDA = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"

_CONFIG_FILTER = {"": None, "true": True, "false": False}


def get_config(request: Request) -> Body:
    return _read(request, request.datastore("source"), _filter(request), BASE)


def get(request: Request) -> Body:
    return _read(request, Datastore.OPERATIONAL, _filter(request), BASE)


def get_data(request: Request) -> Body:
    """RFC 8526, section 3.1.1."""
    datastore, filters = request.datastore("datastore"), Filters(request.server.modules)
    xpaths = list(EVERYTHING)
    if (subtree := request.find("subtree-filter")) is not None:
        xpaths = filters.subtree(subtree)
    elif (select := request.find("xpath-filter")) is not None:
        xpaths = filters.xpath(select.text or "", select)
    depth = request.text("max-depth", "unbounded")
    wanted = Filter(
        xpaths,
        _defaults(request),
        math.inf if depth == "unbounded" else int(depth),
        _CONFIG_FILTER[request.text("config-filter")],
    )
    if datastore is Datastore.OPERATIONAL and wanted.defaults is Defaults.EXPLICIT:
        wanted = replace(wanted, defaults=Defaults.REPORT_ALL)  # the values in use (3.1.1.2)
    return _read(request, datastore, wanted, NMDA)


def _filter(request: Request) -> Filter:
    xpaths = Filters(request.server.modules).parameter(request.find("filter"))
    return Filter(xpaths, _defaults(request))


def _read(request: Request, datastore: Datastore, wanted: Filter, namespace: str) -> Body:
    server, client = request.server, request.client
    modules = [name for name, module in server.modules.items() if module.top_nodes]
    selected = client.wait_for(server.reads.select(client.user, datastore, wanted, modules))
    return unpacked("data", namespace, selected)


def _defaults(request: Request) -> Defaults:
    return Defaults[request.text("with-defaults", "explicit").upper().replace("-", "_")]
