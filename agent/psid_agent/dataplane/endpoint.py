"""Turns local SIDs into table entries."""

from psid_agent.dataplane import layout
from psid_agent.model.addresses import Prefix
from psid_agent.model.config import Srv6

_BEHAVIORS = layout.enumerators("behavior")


def local_sid_entries(srv6: Srv6) -> dict[bytes, bytes]:
    return {
        layout.prefix_key(Prefix.host(local.sid)): layout.pack(
            "local_sid", behavior=_BEHAVIORS[local.behavior]
        )
        for local in srv6.local_sid.values()
    }
