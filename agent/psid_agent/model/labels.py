"""Label stacks: what a segment list pushes, and what a node does with it."""

from collections.abc import Mapping, Sequence

from psid_agent.model import reader
from psid_agent.model.config import Action, LocalLabel, NextHop, Policy, SegmentList

ENTROPY_INDICATOR = 7
EXTENSION = 15
EXPLICIT_NULLS = 0, 2

NOWHERE = NextHop(None, None)


def stack(segment_list: SegmentList) -> list[int]:
    """Top first. The PSID follows the last segment at once; an entropy label is 0 until sent."""
    psid = [segment_list.psid] if isinstance(segment_list.psid, int) else []
    entropy = [ENTROPY_INDICATOR, 0] if segment_list.entropy_label else []
    return [*segment_list.labels, *psid, *entropy, *segment_list.service_labels]


def local(
    listed: Mapping[int, LocalLabel], policies: Mapping[str, Policy]
) -> dict[int, LocalLabel]:
    """Every label of a node: those that it lists, and binding labels that it does not."""
    bound = (policy.binding_sid for policy in policies.values())
    implied = {
        label: reader.blank(LocalLabel, label=label, action=Action.BINDING)
        for label in bound
        if isinstance(label, int)
    }
    return implied | dict(listed)


def leaving(
    labels: Sequence[int], own: Mapping[int, LocalLabel]
) -> tuple[NextHop | None, list[int]]:
    """Where a node sends a stack of its own making, and the labels that are then on it.

    The next hop is NOWHERE if the node does not know the label, and None if the stack stays on it.
    """
    for position, label in enumerate(labels):
        entry = own.get(label)
        if entry is None and label not in EXPLICIT_NULLS:
            return NOWHERE, []
        if entry and (entry.next_hop or entry.action is Action.BINDING):
            swapped = [] if entry.out_label is None else [entry.out_label]
            return entry.next_hop or None, [*swapped, *labels[position + 1 :]]
    return None, []
