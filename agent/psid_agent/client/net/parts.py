"""A configuration as the parts that can be owned one by one: entries of lists, and settings.

A part's key is its path, such as ("srv6", "psid", ID) or ("tenant", NAME, "route", PREFIX).
"""

from typing import Any

from psid_agent.client.net.lock import Key
from psid_agent.model import outline
from psid_agent.model.outline import Kind, SchemaNode
from psid_agent.model.reader import Json

Parts = dict[Key, Any]


def split(members: Json) -> Parts:
    parts: Parts = {}
    for name, value in members.items():
        node = outline.top().children[name]
        if node.kind is Kind.CONTAINER:
            for inner, held in value.items():
                parts |= _parts((name,), node.children[inner], held)
        elif name == "tenant":
            for tenant in value:
                key = name, tenant["name"]
                parts[key] = {leaf: held for leaf, held in tenant.items() if leaf != "route"}
                parts |= _parts(key, node.children["route"], tenant.get("route", []))
        else:
            parts |= _parts((), node, value)
    return parts


def assemble(parts: Parts) -> Json:
    members: Json = {}
    tenants = {key: dict(value) for key, value in parts.items() if key[:-1] == ("tenant",)}
    for key in sorted(parts):
        node, value = outline.top().children[key[0]], tenants.get(key, parts[key])
        if key[:2] in tenants and len(key) > 2:
            tenants[key[:2]].setdefault("route", []).append(value)
        elif node.kind is Kind.LIST:
            members.setdefault(key[0], []).append(value)
        elif len(key) == 3:
            members.setdefault(key[0], {}).setdefault(key[1], []).append(value)
        else:
            members.setdefault(key[0], {})[key[1]] = value
    return members


def is_setting(key: Key) -> bool:
    return len(key) == 2 and outline.top().children[key[0]].kind is Kind.CONTAINER


def _parts(above: Key, node: SchemaNode, value: Any) -> Parts:
    if node.kind is Kind.LIST:
        return {(*above, node.name, str(entry[node.key])): entry for entry in value}
    return {(*above, node.name): value}
