"""Each node's configuration with its extras, checked as `psid validate --strict --domain` would."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from psid_agent.client.net import derivation, xml_text
from psid_agent.client.net.description import Network, Node, refuse
from psid_agent.client.net.lock import Lock, write_whole
from psid_agent.errors import PsidError
from psid_agent.model import ROOT
from psid_agent.model.reader import Json
from psid_agent.model.rules import domain
from psid_agent.validate import checking, yaml_files
from psid_agent.validate.checking import Checked
from psid_agent.validate.problems import Level, Place

_HEADER = "<!-- Written by `psid net render`. Change the network file, not this one. -->\n"
_NAMED = re.compile(r"/(policy|session|protection-group|tenant)\[name=(['\"])(.*?)\2\]")
_ANY_SIZE = 2**32  # only an agent knows the size of its table


def render(network: Network, lock: Lock) -> dict[str, Json]:
    """The top container's members for each node, without the leaves that equal their default."""
    derived = derivation.derive(network, lock)
    checked = {name: _check(network.nodes[name], members) for name, members in derived.items()}
    refuse(list(_mistakes(network, checked)))
    configs = {name: each.config for name, each in checked.items() if each.config}
    refuse(
        [
            _blame(network, each.node, str(each.finding.path), each.finding.message)
            for each in domain.check(configs)
        ]
    )
    return {name: each.json().get(ROOT, {}) for name, each in checked.items()}


def check_members(members: Json, name: str) -> Checked:
    return checking.check(checking.parse(json.dumps({ROOT: members}), name), max_psids=_ANY_SIZE)


def write(configs: Mapping[str, Json], directory: Path) -> None:
    """Files of nodes that have gone are removed. No file that was written by hand is touched."""
    files = {directory / f"{name}.xml": members for name, members in configs.items()}
    directory.mkdir(parents=True, exist_ok=True)
    present = {file: _is_ours(file) for file in directory.glob("*.xml")}
    for file in files:
        if not present.get(file, True):
            raise PsidError(f"{file} was not written by `psid net render`; move it away first")
    for file, members in files.items():
        write_whole(file, _HEADER + xml_text.whole(members))
    for file, is_ours in present.items():
        if is_ours and file not in files:
            file.unlink()


def _is_ours(file: Path) -> bool:
    with file.open(errors="replace") as stream:
        return stream.read(len(_HEADER)) == _HEADER


def _check(node: Node, members: Json) -> Checked:
    if node.extra is None:
        return check_members(members, "")
    base = checking.parse(json.dumps({ROOT: members}), "")
    return checking.check(yaml_files.of_members(node.extra), base, _ANY_SIZE)


def _mistakes(network: Network, checked: Mapping[str, Checked]) -> Iterator[str]:
    for name, each in checked.items():
        for problem in each.problems:
            if problem.level is not Level.NOTE:
                place = problem.place if problem.place.file else None  # it lies in the extras
                yield _blame(network, name, problem.path, problem.text, place)


def _blame(network: Network, node: str, path: str, text: str, place: Place | None = None) -> str:
    """At the line of the path or tenant that it comes from, or else of the node."""
    if not place and (named := _NAMED.search(path)):
        source = (network.tenants if named[1] == "tenant" else network.paths).get(named[3])
        place = source.place if source else None
    where = path.removeprefix(f"/{ROOT}").lstrip("/")
    return f"{place or network.nodes[node].place}: on {node}: {where}: {text}"
