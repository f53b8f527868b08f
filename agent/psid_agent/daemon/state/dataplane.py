"""The state of path-segment-dataplane."""

from collections.abc import Callable

from psid_agent.daemon.state import present
from psid_agent.dataplane.attachment import Mode
from psid_agent.dataplane.interfaces import Attachment
from psid_agent.dataplane.node import Node
from psid_agent.model.reader import Json


def container(node: Node, error: Callable[[], str | None], _: str | None) -> Json:
    interfaces = [
        {"name": name, **_attachment(outcome)}
        for name, outcome in node.interfaces.attachments.items()
        if node.settled and name in node.settled.config.dataplane.interface
    ]
    return present({"error": error(), "interface": interfaces})


def _attachment(outcome: Attachment) -> Json:
    if outcome.mode:
        is_direct = outcome.takes_xdp or outcome.mode is Mode.TC
        return {
            "attachment": outcome.mode.value,
            "transmit": "direct" if is_direct else "slow-path",
        }
    if outcome.error:
        return {"attachment": "failed", "error": outcome.error}
    return {"attachment": "absent"}
