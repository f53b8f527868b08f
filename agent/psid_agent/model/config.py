"""One dataclass for each container and list of the YANG module.

A field is named as its node, and a list entry's first field is its key. Defaults and ranges live in
the YANG module alone: documents arrive validated, with their defaults filled in.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum

from psid_agent.model.addresses import Address, Prefix


class Backend(StrEnum):
    XDP = "xdp"


class Behavior(StrEnum):
    END = "end"
    END_DT4 = "end-dt4"
    END_DT6 = "end-dt6"
    END_DT46 = "end-dt46"


@dataclass(frozen=True, slots=True)
class Interface:
    name: str


@dataclass(frozen=True, slots=True)
class Dataplane:
    backend: Backend
    interface: Mapping[str, Interface]


@dataclass(frozen=True, slots=True)
class Locator:
    name: str
    prefix: Prefix
    function_length: int

    @property
    def argument_length(self) -> int:
        """The number of bits after LOC and FUNCT."""
        return 128 - self.prefix.length - self.function_length


@dataclass(frozen=True, slots=True)
class LocalSid:
    sid: Address
    locator: str | None
    behavior: Behavior


@dataclass(frozen=True, slots=True)
class Psid:
    id: Address
    locator: str | None
    description: str | None
    learned: bool


@dataclass(frozen=True, slots=True)
class Srv6:
    p_flag_processing: bool
    intermediate_processing: bool
    p_flag_bit: int
    source_address: Address | None
    locator: Mapping[str, Locator]
    local_sid: Mapping[Address, LocalSid]
    psid: Mapping[Address, Psid]

    @property
    def p_flag_mask(self) -> int:
        return 0x80 >> self.p_flag_bit


@dataclass(frozen=True, slots=True)
class Segment:
    index: int
    sid: Address


@dataclass(frozen=True, slots=True)
class SegmentList:
    name: str
    weight: int
    segment: Mapping[int, Segment]
    psid: Address | None

    @property
    def sids(self) -> list[Address]:
        """The SIDs in travel order."""
        return [self.segment[index].sid for index in sorted(self.segment)]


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
    prefix: frozenset[Prefix]
    candidate_path: Mapping[str, CandidatePath]

    def ranked_paths(self) -> list[CandidatePath]:
        """The candidate paths, best first."""
        return sorted(self.candidate_path.values(), key=lambda path: (-path.preference, path.name))

    def segment_lists(self) -> Iterator[tuple[CandidatePath, SegmentList]]:
        for path in self.candidate_path.values():
            for segment_list in path.segment_list.values():
                yield path, segment_list


@dataclass(frozen=True, slots=True)
class Config:
    dataplane: Dataplane
    srv6: Srv6
    policy: Mapping[str, Policy]
