"""The RPCs `ping` and `trace`."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import chain

from psid_agent import linux
from psid_agent.daemon.oam import diagnosis
from psid_agent.daemon.oam.echo import Echo, Wire
from psid_agent.daemon.oam.mpls import MplsEcho
from psid_agent.daemon.oam.srv6 import Srv6Echo
from psid_agent.dataplane.kernel import slow_path
from psid_agent.dataplane.node import Node
from psid_agent.dataplane.plan.headend import list_key
from psid_agent.datastore.faults import Fault, Rejected
from psid_agent.datastore.session import Session
from psid_agent.datastore.subscription import Subscription
from psid_agent.model import reader, services
from psid_agent.model.addresses import Address
from psid_agent.model.config import Config, Policy, PsidPath, SegmentList
from psid_agent.model.reader import Json
from psid_agent.model.services import LastSid

log = logging.getLogger(__name__)

_LISTS_AT_ONCE = 16


class EchoRpcs:
    def __init__(self, instance: str, netns: str | None, node: Node) -> None:
        self._devices, self._netns, self._node = slow_path.device_names(instance), netns, node

    def serve(self, subscription: Subscription) -> None:
        for name in ("ping", "trace"):
            subscription.on_rpc(name, partial(self._answer, name))

    def _answer(self, name: str, request: Json, session: Session) -> Json:
        plan, far_end = self._node.settled, self._node.snapshot.links.named(self._devices[1])
        if not plan or not (policy := plan.config.policy.get(request["policy"])):
            raise Rejected(Fault("invalid-value", f"there is no policy {request['policy']!r}"))
        if far_end is None:
            raise Rejected(Fault("operation-failed", "the dataplane runs on no interface"))
        last_sid, service_sid = self._ending(plan.config, policy, request)
        chosen = [(n, _whole(e, last_sid, service_sid)) for n, e in _chosen(policy, request)]
        log.info("%s of policy %r for %s", name, policy.name, session.originator)
        options = diagnosis.Options(
            request["count"],
            request["flows"],
            request.get("size"),
            request["find-mtu"],
            name == "trace",
        )

        def examine(path: str, segment_list: SegmentList, echo: Echo) -> Json:
            names = {"candidate-path": path, "name": segment_list.name}
            fault = self._node.faults.get(list_key(policy.name, path, segment_list.name))
            if fault != "first-hop-unreachable":
                return names | diagnosis.examine(echo, options)
            first = (segment_list.sids or segment_list.labels)[0]
            message = f"{echo.source} has no way out for the first segment, {first}"
            return names | {"result": "no-route", "node": str(echo.source), "message": message}

        with ExitStack() as stack:
            with linux.netns(self._netns):
                wire = Wire(self._devices[0], far_end.index, request["timeout"] / 1000)
                stack.callback(wire.close)
                echoes = [
                    stack.enter_context(
                        closing(self._echo(wire, plan.config, policy, each, last_sid, request))
                    )
                    for _, each in chosen
                ]
            with ThreadPoolExecutor(_LISTS_AT_ONCE) as pool:
                return {"segment-list": list(pool.map(examine, *zip(*chosen, strict=True), echoes))}

    def _ending(
        self, config: Config, policy: Policy, request: Json
    ) -> tuple[LastSid, Address | None]:
        """Where all traffic has a service SID, requests take one too: any that is in use."""
        if "service-sid" in request:
            if policy.is_mpls:
                raise Rejected(Fault("invalid-value", "a service-sid is for SRv6 policies only"))
            return LastSid.DECAPSULATES, Address.parse(request["service-sid"])
        used = services.uses(config)[policy.name]
        if (last_sid := services.last_sid(policy, used)) is not LastSid.FORWARDS:
            return last_sid, None
        learned = (
            outcome.sid
            for tenant in config.tenant.values()
            for *_, outcome in self._node.tenant_routes.learned(tenant.table)
            if outcome.policy in (policy.name, None)  # none while it is down
            and isinstance(outcome.sid, Address)
            and any(each.covers(outcome.sid) for each in policy.service_prefix)
        )
        sid = next((each for each in chain(used, learned) if isinstance(each, Address)), None)
        return LastSid.DECAPSULATES if sid else last_sid, sid

    def _echo(
        self,
        wire: Wire,
        config: Config,
        policy: Policy,
        each: SegmentList,
        last_sid: LastSid,
        request: Json,
    ) -> Echo:
        if each.sids:
            return Srv6Echo(wire, config.srv6, each, last_sid)
        source = self._source(config, policy, request)
        return MplsEcho(wire, source, each, _path(config, policy, each, source))

    def _source(self, config: Config, policy: Policy, request: Json) -> Address:
        if "source-address" in request:
            return Address.parse(request["source-address"])
        links = self._node.snapshot.links
        sessions = (each for each in config.stamp.session.values() if each.policy == policy.name)
        candidates = (
            *(each.source_address for each in sessions),
            config.srv6.source_address,
            *(a for a in (links.named("lo") or links.devices[1]).addresses if a.is_routable),
            *(links.source_address(None, 0, bits) for bits in (32, 128)),
        )
        if source := next(filter(None, candidates), None):
            return source
        raise Rejected(Fault("operation-failed", "this node has no address for replies to come to"))


def _chosen(policy: Policy, request: Json) -> list[tuple[str, SegmentList]]:
    path_name, list_name = request.get("candidate-path"), request.get("segment-list")
    chosen = [
        (path.name, each)
        for path in policy.ranked_paths()
        for each in path.segment_list.values()
        if path_name in (None, path.name) and list_name in (None, each.name)
    ]
    if not chosen:
        known = ", ".join(f"{path.name}/{each.name}" for path, each in policy.segment_lists())
        message = f"policy {policy.name!r} has no such segment list; it has {known or 'none'}"
        raise Rejected(Fault("invalid-value", message))
    return chosen


def _whole(each: SegmentList, last_sid: LastSid, service_sid: Address | None) -> SegmentList:
    """The list as requests take it."""
    if service_sid:
        if fault := services.sid_fault(whole := services.extended(each, service_sid)):
            message = f"list {each.name!r} cannot take the service SID: {fault}"
            raise Rejected(Fault("invalid-value", message))
        return whole
    if each.sids and last_sid is LastSid.FORWARDS:  # it may end before the PSID's owner
        return replace(each, psid=None, alternate_psid=None)
    return each


def _path(config: Config, policy: Policy, each: SegmentList, source: Address) -> PsidPath | None:
    """What the list's PSID stands for, if this node can say."""
    if not isinstance(each.psid, int):
        return None
    if listed := config.oam.psid_path.get(each.psid):
        return listed
    if policy.color is None or policy.endpoint is None or policy.endpoint.bits != source.bits:
        return None
    return reader.blank(PsidPath, headend=source, color=policy.color, endpoint=policy.endpoint)
