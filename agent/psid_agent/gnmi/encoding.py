"""Writes matches into gNMI notifications."""

import time
from collections.abc import Iterable
from typing import Any

import orjson
from pygnmi.spec.v080 import gnmi_pb2

from psid_agent.gnmi.errors import unimplemented
from psid_agent.gnmi.paths import Query
from psid_agent.gnmi.source import Match
from psid_agent.model.outline import Chain, Kind, SchemaNode

ENCODINGS = gnmi_pb2.JSON, gnmi_pb2.JSON_IETF, gnmi_pb2.PROTO


def require_supported(encoding: int) -> None:
    if encoding not in ENCODINGS:
        raise unimplemented("this encoding is unsupported; use JSON, JSON_IETF or PROTO")


def fill(
    notification: Any,
    query: Query,
    encoding: int,
    updates: Iterable[Match],
    deletes: Iterable[Chain] = (),
    timestamp: int | None = None,
) -> None:
    """With PROTO, every update must be a leaf."""
    notification.timestamp = timestamp or time.time_ns()
    notification.prefix.origin, notification.prefix.target = query.origin, query.target
    paths = _Paths(query.top_name)
    for chain in deletes:
        paths.write(notification.delete.add(), chain)
    for chain, value in updates:
        update = notification.update.add()
        paths.write(update.path, chain)
        if encoding == gnmi_pb2.PROTO:
            _write_typed(update.val, chain[-1].node, value)
        elif encoding == gnmi_pb2.JSON:
            update.val.json_val = orjson.dumps(value)
        else:
            update.val.json_ietf_val = orjson.dumps(value)


class _Paths:
    """Setting the keys of a template and copying it is several times faster than building it."""

    def __init__(self, top_name: str) -> None:
        self._top_name = top_name
        self._templates: dict[SchemaNode, tuple[Any, list[tuple[int, Any, str]]]] = {}

    def write(self, path: Any, chain: Chain) -> None:
        last = chain[-1].node
        if last not in self._templates:
            names = [self._top_name, *(step.node.name for step in chain[1:])]
            template = gnmi_pb2.Path(elem=[{"name": name} for name in names])
            lists = [(at, step.node.key) for at, step in enumerate(chain) if step.node.key]
            self._templates[last] = template, [(at, template.elem[at].key, k) for at, k in lists]
        template, keys = self._templates[last]
        for at, values, key in keys:
            values[key] = str(chain[at].key)
        path.CopyFrom(template)


def _write_typed(typed: Any, node: SchemaNode, value: Any) -> None:
    if node.kind is Kind.LEAF_LIST and isinstance(value, list):
        for each in value:
            _write_typed(typed.leaflist_val.element.add(), node, each)
    elif isinstance(value, bool):
        typed.bool_val = value
    elif any(kind.startswith("int") and kind[3:].isdecimal() for kind in node.types):
        typed.int_val = int(value)
    elif isinstance(value, int) or "uint64" in node.types:  # JSON has 64-bit numbers as strings
        typed.uint_val = int(value)
    else:
        typed.string_val = value
