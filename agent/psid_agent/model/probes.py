"""Which way a STAMP probe goes, there and back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from psid_agent.model import compression, labels, services
from psid_agent.model.addresses import Address
from psid_agent.model.config import (
    BidirectionalPath,
    Config,
    Flavor,
    Profile,
    Segment,
    SegmentList,
    Session,
    in_order,
)
from psid_agent.model.services import LastSid

Names = tuple[str, str, str]  # of a policy, a candidate path and a segment list


@dataclass(frozen=True, slots=True)
class Probe:
    """One segment list under one session."""

    names: Names
    segment_list: SegmentList
    session: Session
    profile: Profile
    bidirectional: BidirectionalPath | None
    srv6_source: Address | None
    p_flag: int
    last_sid: LastSid
    endpoint: Address | None  # the policy's

    @property
    def address(self) -> Address | None:
        return self.session.source_address or self.srv6_source

    @property
    def far_address(self) -> Address | None:
        """The destination of the innermost IP header."""
        if self.session.is_two_way:
            return self.session.reflector_address or self.endpoint
        return self.address

    @property
    def gates(self) -> bool:
        return self.session.gate or self.bidirectional is not None

    @property
    def way_back(self) -> list[Address | int]:
        if self.bidirectional:
            return in_order(self.bidirectional.reverse_segment)
        binding = self.session.reverse_binding_sid
        if isinstance(binding, Address) and self.srv6_source:
            return [binding, self.srv6_source]  # End.B6.Encaps cannot be the last segment
        return in_order(self.session.reverse_segment) if binding is None else [binding]

    @property
    def return_path(self) -> list[Address | int]:
        """What a two-way probe calls its way back. A label is a PSID only at the end of its path."""
        if self.bidirectional:
            psid = self.bidirectional.reverse_psid
            return [psid] if isinstance(psid, Address) else [*self.way_back, psid]
        binding = self.session.reverse_binding_sid
        return self.way_back if binding is None else [binding]

    @property
    def _segments_back(self) -> list[Address | int]:
        """Those that the probe itself takes."""
        return [] if self.session.is_two_way else self.way_back

    def stack(self) -> list[int]:
        reflector = [labels.EXTENSION, self.session.reflector] if self.session.reflector else []
        every = *self.segment_list.labels, *reflector, *self._segments_back
        return [each for each in every if isinstance(each, int)]

    def entries(self) -> list[Address]:
        """What the SRH holds, in travel order."""
        packed, rest = self.srv6_parts()
        return [*(compression.entries(packed) if packed.segment else []), *rest]

    def srv6_parts(self) -> tuple[SegmentList, list[Address]]:
        """The SIDs that are compressed as the list's are, and those that follow as written.

        A last SID that may decapsulate stays only if that is the way back.
        """
        sids = self.segment_list.sids
        back = [each for each in self._segments_back if isinstance(each, Address)]
        if self.last_sid is not LastSid.FORWARDS and (self.session.reflector or back):
            sids.pop()
        if isinstance(self.session.reflector, Address):
            sids.append(self.session.reflector)
        if self.segment_list.compression.flavor is Flavor.REPLACE_CSID:
            sids, back = sids + back, []  # such a SID takes the next entry for a container
        segments = {index: Segment(index, sid, None) for index, sid in enumerate(sids)}
        return replace(self.segment_list, segment=segments), back


def return_names(segment_list: SegmentList) -> list[list[Address | int]]:
    """What a Return Path TLV may call a list. The first is its segments."""
    segments, psid = in_order(segment_list.segment), segment_list.psid
    return [segments] if psid is None else [segments, [psid], [*segments, psid]]


def bidirectional_paths(config: Config) -> Mapping[Names, BidirectionalPath]:
    return {each.forward: each for each in config.bidirectional_path.values()}


def of(config: Config) -> Iterator[Probe]:
    both_ways = bidirectional_paths(config)
    uses = services.uses(config) if config.stamp.session else {}
    for session in config.stamp.session.values():
        profile, policy = config.stamp.profile[session.profile], config.policy[session.policy]
        for path, segment_list in policy.segment_lists():
            names = session.policy, path.name, segment_list.name
            yield Probe(
                *(names, segment_list, session, profile, both_ways.get(names)),
                *(config.srv6.source_address, config.srv6.p_flag_mask),
                services.last_sid(policy, uses[policy.name]),
                policy.endpoint,
            )


def inputs(config: Config) -> tuple[object, ...]:
    """All that `of` reads. An edit leaves what it does not touch the very same object."""
    srv6 = config.srv6.source_address, config.srv6.p_flag_bit
    return config.stamp, config.policy, config.tenant, config.bidirectional_path, *srv6
