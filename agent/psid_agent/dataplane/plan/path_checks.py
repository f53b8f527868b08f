"""The `struct path_check` with which a probe or an echo request asks the egress about its list."""

from psid_agent.dataplane.ebpf import layout
from psid_agent.model.addresses import Address
from psid_agent.model.config import SegmentList
from psid_agent.model.services import LastSid

LENGTH: int = layout.ffi.sizeof("struct path_check")
VERDICT_AT: int = layout.ffi.offsetof("struct path_check", "verdict")
VERDICTS = {value: name for name, value in layout.enumerators("finding").items()}

_UNRECOGNIZED = 0x80  # a sender sets this flag in every TLV (RFC 8972, section 4)


def pack(segment_list: SegmentList, p_flag: int, last_sid: LastSid, is_bare: bool = False) -> bytes:
    """`is_bare` says that the egress is the node that takes the probe's last header off."""
    is_asked = segment_list.sids and last_sid is not LastSid.FORWARDS  # or the probe has passed it
    return layout.pack(
        "path_check",
        flags=_UNRECOGNIZED,
        type=layout.constants.PATH_CHECK_TYPE,
        length=[0, LENGTH - 4],
        p_flag=p_flag if segment_list.sids else 0,
        decapsulates=last_sid is LastSid.DECAPSULATES,
        is_bare=is_bare,
        sid=_field(segment_list.sids[-1] if is_asked else None),
        psid=_field(segment_list.psid),
        alternate=_field(segment_list.alternate_psid),
    )


def explain(verdict: str, segment_list: SegmentList) -> str:
    """What is wrong with the egress, as the rest of a sentence about it."""
    last = segment_list.sids[-1] if segment_list.sids else None
    psids = " or ".join(str(p) for p in (segment_list.psid, segment_list.alternate_psid) if p)
    return {
        "unknown-sid": f"has no SID {last}",
        "wrong-behavior": f"does not decapsulate at the last SID, {last}",
        "unknown-psid": f"has no PSID {psids}",
        "wrong-flag": "has another p-flag-bit, or p-flag-processing is off there",
    }[verdict]


def _field(value: Address | int | None) -> dict[str, object]:
    octets = value if isinstance(value, Address) else (value or 0).to_bytes(4).ljust(16, b"\0")
    return layout.address(Address(octets))
