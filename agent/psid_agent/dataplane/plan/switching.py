"""Turns local labels and MPLS PSIDs into table entries."""

from collections.abc import Mapping

from psid_agent.dataplane.ebpf import layout
from psid_agent.dataplane.plan import adjacency
from psid_agent.dataplane.plan.cache import Entries, cached
from psid_agent.dataplane.plan.headend import Policies
from psid_agent.model import labels
from psid_agent.model.config import LabelPsid, LocalLabel

LocalLabels = Mapping[int, LocalLabel]

_ACTIONS = layout.enumerators("action")


@cached
def psid_keys(psids: Mapping[int, LabelPsid]) -> Mapping[bytes, None]:
    return dict.fromkeys(map(layout.u32, psids))


@cached
def learned(psids: Mapping[int, LabelPsid]) -> tuple[int, ...]:
    return tuple(label for label, psid in psids.items() if psid.learned)


@cached
def local_label_entries(
    listed: LocalLabels, learned: tuple[int, ...], policies: Policies
) -> Entries:
    bound = {policy.config.binding_sid: policy.id for policy in policies.values()}
    entries = dict.fromkeys(
        map(layout.u32, learned), layout.pack("local_label", action=_ACTIONS["learned"])
    )
    for label, entry in labels.local(
        listed, {name: p.config for name, p in policies.items()}
    ).items():
        entries[layout.u32(label)] = layout.pack(
            "local_label",
            via=adjacency.via(entry.next_hop, entry.table),
            argument=bound.get(label, entry.out_label or 0),
            t2=layout.timestamping(entry.timestamp),
            action=_ACTIONS[entry.action],
        )
    return entries
