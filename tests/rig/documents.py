"""Configurations, written as Python values. An underscore in a name stands for a hyphen."""

from xml.sax.saxutils import escape

from psid_agent.model import NAMESPACE

NC = "urn:ietf:params:xml:ns:netconf:base:1.0"


def document(**members):
    return f'<path-segment xmlns="{NAMESPACE}" xmlns:nc="{NC}">{elements(members)}</path-segment>'


def edit(**members):
    """The `config` parameter of an edit-config."""
    return f'<config xmlns="{NC}">{document(**members)}</config>'


def elements(members):
    """A list repeats its element, None leaves it out, and `operation` becomes nc:operation."""
    parts = []
    for name, values in members.items():
        tag = name.replace("_", "-")
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, dict):
                inner = dict(value)
                operation = inner.pop("operation", None)
                attribute = f' nc:operation="{operation}"' if operation else ""
                parts.append(f"<{tag}{attribute}>{elements(inner)}</{tag}>")
            elif value is not None:
                text = str(value).lower() if isinstance(value, bool) else escape(str(value))
                parts.append(f"<{tag}>{text}</{tag}>")
    return "".join(parts)


def segment_list(segments, psid=None, name="list", **rest):
    listed = [
        {"index": index, "label" if isinstance(value, int) else "sid": value}
        for index, value in enumerate(segments, 1)
    ]
    return {"name": name, "segment": listed, "psid": psid, **rest}


def path(name, *lists, **rest):
    return {"name": name, "segment_list": list(lists), **rest}


def policy(name, prefixes, segments, psid=None, /, **rest):
    """A policy with one candidate path and one segment list."""
    only = path("main", segment_list(segments, psid, **rest))
    return {"name": name, "prefix": prefixes, "candidate_path": only}


def tenant(name, table, *routes):
    """Each route is a prefix and a policy's name."""
    listed = [{"prefix": prefix, "policy": policy} for prefix, policy in routes]
    return {"name": name, "table": table, "route": listed}


def psids(*ids, **rest):
    return [{"id": value, **rest} for value in ids]


def sid(value, behavior, **rest):
    return {"sid": value, "behavior": behavior, **rest}


def numbered_psids(count):
    """`count` different global PSIDs, in canonical form."""
    return [f"2001:db8:f:{1 + (n >> 15):x}::{1 + (n & 0x7FFF):x}" for n in range(count)]
