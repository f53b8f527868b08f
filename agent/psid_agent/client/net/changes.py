"""What one node has to change, and in which steps, so that no packet meets a missing entry."""

from dataclasses import dataclass
from typing import Any

from psid_agent.client.net import parts, rendering
from psid_agent.client.net.lock import Key
from psid_agent.errors import PsidError
from psid_agent.model import ROOT, limits
from psid_agent.model.reader import Json
from psid_agent.validate import checking, difference

# What makes a node send. All else is what it receives with.
_SENDING = {"policy", "tenant", "bidirectional-path", "stamp"}
# The leaf that tells whether an entry with a value that we gave out is somebody else's.
_PURPOSE = {"psid": "description", "local-sid": "behavior", "local-label": "action"}


@dataclass(frozen=True)
class Change:
    before: Json
    # With all that old and new paths need to arrive; then sending on the new; then without the old.
    steps: tuple[Json, Json, Json]
    owned: set[Key]

    def lines(self) -> list[str]:
        return difference.lines({ROOT: self.before}, {ROOT: self.steps[-1]})


def plan(running_xml: str, rendered: Json, applied: set[Key]) -> Change:
    """`applied` is what earlier runs put on the node. All else that is not rendered stays."""
    running = checking.check(checking.parse(running_xml, "running"), max_psids=2**32)
    old, ours = parts.split(running.json().get(ROOT, {})), parts.split(rendered)
    for key in sorted(ours.keys() & old.keys() - applied):
        leaf = _PURPOSE.get(key[1]) if len(key) == 3 else None
        if leaf and old[key].get(leaf) != ours[key].get(leaf):
            raise PsidError(
                f"{key[1]} {key[2]} is in use there for something else; remove it, or copy it to the "
                "node's `extra` and delete its line from the lock file"
            )
    new = {key: value for key, value in old.items() if key not in applied} | ours
    for tenant in {key[:2] for key in new if key[0] == "tenant"} - new.keys():
        new[tenant] = old[tenant]  # it has routes that were added by hand
    for plane, *_ in [k for k, value in new.items() if k[1] == "psid" and value.get("learned")]:
        if (switch := (plane, "intermediate-processing")) in old:
            new[switch] = old[switch]  # hand-written PSIDs may need it still
    final = parts.assemble(new)
    if new != old and not (checked := rendering.check_members(final, "")).is_valid:
        first = checked.problems[0]
        raise PsidError(f"the file does not fit what else is there: {first.path}: {first.text}")

    receiving = {
        key: _serving_both(key, old.get(key), value)
        for key, value in new.items()
        if not _is_sending(key, value)
    }
    lingering = {key: value for key, value in old.items() if not _is_sending(key, value)}
    steps = parts.assemble(old | receiving), parts.assemble(lingering | new | receiving), final
    if new != old and not all(rendering.check_members(each, "").is_valid for each in steps[:2]):
        steps = final, final, final  # old and new exclude each other, as with another locator
    adopted = {key for key in ours.keys() - applied if parts.is_setting(key) and key in old}
    return Change(parts.assemble(old), steps, ours.keys() - adopted)


def _is_sending(key: Key, value: Any) -> bool:
    is_of_a_tenant = key[:2] == ("dataplane", "interface") and "tenant" in value
    return key[0] in _SENDING or is_of_a_tenant


def _serving_both(key: Key, old: Any, new: Any) -> Any:
    if old is None or old == new:
        return new
    if key[0] == "protection-group":
        members = [*old.get("secondary", []), new["primary"], *new.get("secondary", [])]
        others = [each for each in dict.fromkeys(members) if each != old["primary"]]
        return old | {"secondary": others} if len(others) < limits.MEMBERS else new
    if key[:2] in (("srv6", "psid"), ("mpls", "psid")):
        return old | new
    if key[:2] == ("srv6", "local-sid") and old["behavior"] == new["behavior"]:
        return new | {"flavor": sorted({*old.get("flavor", []), *new.get("flavor", [])})}
    return new
