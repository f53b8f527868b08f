"""An agent's stored configuration, as text that `psid apply` reads back."""

import json
from typing import Any

from lxml import etree

from psid_agent.client import sessions
from psid_agent.model import NAMESPACE, ROOT, outline
from psid_agent.model.outline import SchemaNode
from psid_agent.validate import difference, schema


def export(session: Any, source: str, style: str) -> tuple[str, int]:
    """The text, and how many secrets were left out of it."""
    parser = etree.XMLParser(remove_blank_text=True, huge_tree=True)
    top = etree.fromstring(sessions.read_xml(session, source=source), parser)
    hidden = _remove_secrets(top, outline.top())
    xml = etree.tostring(top, encoding="unicode", pretty_print=True)
    if style == "xml":
        return xml, hidden
    if style == "json":
        return json.dumps({ROOT: schema.to_json(xml)}, indent=2) + "\n", hidden
    from psid_agent.validate import yaml_syntax

    return yaml_syntax.dump({ROOT: schema.to_json(xml)}), hidden


def is_saved(session: Any) -> bool:
    running, startup = (sessions.read_xml(session, source=each) for each in ("running", "startup"))
    if running == startup:
        return True
    return not difference.lines({ROOT: schema.to_json(startup)}, {ROOT: schema.to_json(running)})


def _remove_secrets(element: etree._Element, node: SchemaNode) -> int:
    count = 0
    for child in node.children.values():
        if child.is_secret or any(each.is_secret for each in child.descendants()):
            for found in element.findall(f"{{{NAMESPACE}}}{child.name}"):
                if child.is_secret:
                    element.remove(found)
                count += 1 if child.is_secret else _remove_secrets(found, child)
    return count
