"""One dataclass for each container and list of the YANG module.

A field is named as its node, and a list entry's first field is its key. Defaults and ranges live in
the YANG module alone: documents arrive validated, with their defaults filled in.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from psid_agent.model.addresses import Address, Prefix


class Backend(StrEnum):
    XDP = "xdp"
    KERNEL = "kernel"


class Role(StrEnum):
    CORE = "core"
    EDGE = "edge"


class ProtectionMode(StrEnum):
    SELECTOR = "selector"
    LOSSLESS = "lossless"


class Behavior(StrEnum):
    END = "end"
    END_DT4 = "end-dt4"
    END_DT6 = "end-dt6"
    END_DT46 = "end-dt46"
    END_X = "end-x"
    END_B6_ENCAPS = "end-b6-encaps"
    END_TSF = "end-tsf"

    @property
    def must_be_last(self) -> bool:
        return self in (Behavior.END_DT4, Behavior.END_DT6, Behavior.END_DT46)


class Flavor(StrEnum):
    PSP = "psp"
    USD = "usd"
    NEXT_CSID = "next-csid"
    REPLACE_CSID = "replace-csid"


CSID_FLAVORS = frozenset({Flavor.NEXT_CSID, Flavor.REPLACE_CSID})


class Action(StrEnum):
    POP = "pop"
    SWAP = "swap"
    BINDING = "binding"
    TIMESTAMP = "timestamp"


class Pool(StrEnum):
    SRLB = "srlb"
    SRGB = "srgb"
    DYNAMIC = "dynamic"


class TimestampFormat(StrEnum):
    PTP = "ptp"
    NTP = "ntp"


class SessionMode(StrEnum):
    LOOPBACK = "loopback"
    TWO_WAY = "two-way"


class ReflectorMode(StrEnum):
    STATELESS = "stateless"
    STATEFUL = "stateful"


class PathType(StrEnum):
    ASSOCIATED = "associated"
    CO_ROUTED = "co-routed"


@dataclass(frozen=True, slots=True)
class Timestamp:
    offset: int | None
    format: TimestampFormat | None

    def __str__(self) -> str:
        return f"{self.format} at offset {self.offset}"


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    role: Role
    tenant: str | None


@dataclass(frozen=True, slots=True)
class Dataplane:
    backend: Backend
    interface: Mapping[str, Interface]


@dataclass(frozen=True, slots=True)
class Locator:
    name: str
    prefix: Prefix
    block_length: int
    function_length: int
    external: bool
    learn_sids: bool

    @property
    def argument_length(self) -> int:
        """The number of bits after LOC and FUNCT."""
        return 128 - self.prefix.length - self.function_length

    def function_of(self, address: Address) -> int:
        return int(address) >> self.argument_length & (1 << self.function_length) - 1


@dataclass(frozen=True, slots=True)
class NextHop:
    interface: str | None
    address: Address | None

    def __bool__(self) -> bool:
        return self.interface is not None or self.address is not None


@dataclass(frozen=True, slots=True)
class LocalSid:
    sid: Address
    locator: str | None
    behavior: Behavior
    flavor: frozenset[Flavor]
    next_hop: NextHop
    table: int | None
    timestamp: Timestamp


@dataclass(frozen=True, slots=True)
class Psid:
    id: Address
    locator: str | None
    description: str | None
    learned: bool
    alternate_psid: Address | int | None
    marking_period: int | None


@dataclass(frozen=True, slots=True)
class Srv6:
    p_flag_processing: bool
    intermediate_processing: bool
    p_flag_bit: int
    source_address: Address | None
    sid_block: frozenset[Prefix]
    locator: Mapping[str, Locator]
    local_sid: Mapping[Address, LocalSid]
    psid: Mapping[Address, Psid]

    @property
    def p_flag_mask(self) -> int:
        return 0x80 >> self.p_flag_bit


@dataclass(frozen=True, slots=True)
class LabelBlock:
    lower_bound: int
    upper_bound: int

    def __str__(self) -> str:
        return f"{self.lower_bound} to {self.upper_bound}"

    @property
    def labels(self) -> range:
        return range(self.lower_bound, self.upper_bound + 1)


@dataclass(frozen=True, slots=True)
class LocalLabel:
    label: int
    action: Action
    out_label: int | None
    next_hop: NextHop
    table: int | None
    timestamp: Timestamp


@dataclass(frozen=True, slots=True)
class LabelPsid:
    id: int
    pool: Pool
    description: str | None
    learned: bool
    alternate_psid: Address | int | None
    marking_period: int | None


@dataclass(frozen=True, slots=True)
class Mpls:
    srlb: LabelBlock
    srgb: LabelBlock
    maximum_sid_depth: int
    intermediate_processing: bool
    local_label: Mapping[int, LocalLabel]
    psid: Mapping[int, LabelPsid]

    def pool_of(self, label: int) -> Pool:
        if label in self.srlb.labels:
            return Pool.SRLB
        return Pool.SRGB if label in self.srgb.labels else Pool.DYNAMIC


@dataclass(frozen=True, slots=True)
class Segment:
    index: int
    sid: Address | None
    label: int | None

    @property
    def value(self) -> Address | int:
        value = self.sid or self.label
        assert value is not None
        return value


def in_order(segments: Mapping[int, Segment]) -> list[Address | int]:
    return [each.value for _, each in sorted(segments.items())]


@dataclass(frozen=True, slots=True)
class ServiceLabel:
    index: int
    label: int


@dataclass(frozen=True, slots=True)
class Compression:
    flavor: Flavor | None
    block_length: int
    csid_length: int | None


@dataclass(frozen=True, slots=True)
class SegmentList:
    name: str
    weight: int
    segment: Mapping[int, Segment]
    reduced: bool
    compression: Compression
    psid: Address | int | None
    alternate_psid: Address | int | None
    marking_period: int | None
    entropy_label: bool
    service_label: Mapping[int, ServiceLabel]

    @property
    def sids(self) -> list[Address]:
        """The SIDs in travel order. An SR-MPLS list has none."""
        return [each.sid for _, each in sorted(self.segment.items()) if each.sid]

    @property
    def labels(self) -> list[int]:
        """The segments' labels in travel order. An SRv6 list has none."""
        return [each.label for _, each in sorted(self.segment.items()) if each.label is not None]

    @property
    def service_labels(self) -> list[int]:
        return [each.label for _, each in sorted(self.service_label.items())]


@dataclass(frozen=True, slots=True)
class CandidatePath:
    name: str
    preference: int
    segment_list: Mapping[str, SegmentList]


@dataclass(frozen=True, slots=True)
class Policy:
    name: str
    color: int | None
    endpoint: Address | None
    binding_sid: Address | int | None
    prefix: frozenset[Prefix]
    service_prefix: frozenset[Prefix]
    protected: bool
    numbered: bool
    candidate_path: Mapping[str, CandidatePath]

    @property
    def is_mpls(self) -> bool:
        """Going by its first segment; the rules see to it that the others agree."""
        for _, segment_list in self.segment_lists():
            return segment_list.segment[min(segment_list.segment)].sid is None
        return isinstance(self.binding_sid, int)

    def ranked_paths(self) -> list[CandidatePath]:
        """The candidate paths, best first."""
        return sorted(self.candidate_path.values(), key=lambda path: (-path.preference, path.name))

    def segment_lists(self) -> Iterator[tuple[CandidatePath, SegmentList]]:
        for path in self.candidate_path.values():
            for segment_list in path.segment_list.values():
                yield path, segment_list


@dataclass(frozen=True, slots=True)
class TenantRoute:
    prefix: Prefix
    policy: str
    service_sid: Address | int | None


@dataclass(frozen=True, slots=True)
class Tenant:
    name: str
    table: int
    route: Mapping[Prefix, TenantRoute]
    learn_routes: bool


@dataclass(frozen=True, slots=True)
class ProtectionGroup:
    name: str
    primary: Address | int
    secondary: frozenset[Address | int]
    hold_time: int
    revertive: bool
    wait_to_restore: int
    mode: ProtectionMode

    @property
    def is_lossless(self) -> bool:
        return self.mode is ProtectionMode.LOSSLESS

    @property
    def members(self) -> list[Address | int]:
        """The primary first."""
        return [self.primary, *sorted(self.secondary, key=str)]


@dataclass(frozen=True, slots=True)
class BidirectionalPath:
    name: str
    type: PathType
    policy: str
    candidate_path: str
    segment_list: str
    reverse_psid: Address | int
    reverse_segment: Mapping[int, Segment]

    @property
    def forward(self) -> tuple[str, str, str]:
        return self.policy, self.candidate_path, self.segment_list


@dataclass(frozen=True, slots=True)
class DelayThreshold:
    absolute: int | None
    percentage: int | None
    count: int


@dataclass(frozen=True, slots=True)
class LossThreshold:
    lost: int | None
    window: int


@dataclass(frozen=True, slots=True)
class Profile:
    name: str
    interval: int
    timeout: int
    dscp: int
    padding: int
    timestamp: Timestamp
    key: str | None = field(repr=False)
    key_file: str | None
    down_after: int
    delay_threshold: DelayThreshold
    loss_threshold: LossThreshold

    @property
    def is_authenticated(self) -> bool:
        return bool(self.key or self.key_file)

    @property
    def t2_offset(self) -> int:
        usual = 32 if self.is_authenticated else 16
        return usual if self.timestamp.offset is None else self.timestamp.offset

    @property
    def patience(self) -> int:
        """How many later probes are sent before one counts as lost."""
        return -(-self.timeout // self.interval)


@dataclass(frozen=True, slots=True)
class Session:
    name: str
    policy: str
    profile: str
    source_address: Address | None
    reflector: Address | int | None
    reverse_segment: Mapping[int, Segment]
    reverse_binding_sid: Address | int | None
    gate: bool
    hold_down: int
    mode: SessionMode
    reflector_address: Address | None
    reflector_port: int
    reflector_mode: ReflectorMode
    direct_measurement: bool

    @property
    def is_two_way(self) -> bool:
        return self.mode is SessionMode.TWO_WAY


@dataclass(frozen=True, slots=True)
class Reflector:
    port: int
    allow: frozenset[Prefix]
    mode: ReflectorMode
    key_profile: str | None


@dataclass(frozen=True, slots=True)
class Stamp:
    profile: Mapping[str, Profile]
    session: Mapping[str, Session]
    reflector: Reflector | None


@dataclass(frozen=True, slots=True)
class PsidPath:
    psid: int
    headend: Address
    color: int
    endpoint: Address
    discriminator: int | None
    originator_asn: int | None
    originator_address: Address | None
    segment_list_id: int | None


@dataclass(frozen=True, slots=True)
class Oam:
    psid_path: Mapping[int, PsidPath]


@dataclass(frozen=True, slots=True)
class Config:
    dataplane: Dataplane
    srv6: Srv6
    mpls: Mpls
    policy: Mapping[str, Policy]
    tenant: Mapping[str, Tenant]
    protection_group: Mapping[str, ProtectionGroup]
    bidirectional_path: Mapping[str, BidirectionalPath]
    stamp: Stamp
    oam: Oam

    def psid(self, value: Address | int) -> Psid | LabelPsid | None:
        return self.mpls.psid.get(value) if isinstance(value, int) else self.srv6.psid.get(value)

    def segment_list(self, policy: str, candidate_path: str, name: str) -> SegmentList | None:
        try:
            return self.policy[policy].candidate_path[candidate_path].segment_list[name]
        except KeyError:
            return None
