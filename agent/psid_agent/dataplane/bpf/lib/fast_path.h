/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * The common packet's way, in a straight line: untagged, with no extension header but an SRH, and
 * bound for a known neighbour. Whatever is different leaves it for the step that pipeline.h would
 * be at, so this decides nothing that the steps would decide otherwise.
 */
#pragma once

#include "lib/admission.h"
#include "lib/destinations.h"
#include "lib/departure.h"
#include "mpls/switching.h"
#include "srv6/endpoint.h"
#include "srv6/transit.h"

#define COMMON_STACK 3 /* the node's label, the PSID and a service's */

static __always_inline enum step steer(hook_t *ctx, struct packet *pkt, const struct ip *ip, __u32 policy)
{
	if (!is_routable(ip->version, &ip->source))
		return unsteered(pkt);
	pkt->argument = policy;
	return admit(ctx, pkt, ip);
}

/* As `endpoint`. In transit only the destination changes, so the packet can go straight on. */
static __always_inline enum step reach_sid(hook_t *ctx, struct packet *pkt, const struct ip *ip,
					   const struct local_sid *sid)
{
	const struct srh *srh = header_at(ctx, SRH_AT, struct srh);
	bool is_repeatable = sid->behavior != BEHAVIOR_END_TSF && !(sid->flavors & FLAVOR_REPLACE_CSID);
	const struct next_hop *hop;
	const struct ipv6hdr *ip6;
	struct ip next = *ip;
	struct chain chain;
	enum step step;

	if (sid->is_external || ip->next_header != IPPROTO_ROUTING || !srh ||
	    srh->routing_type != ROUTING_TYPE_SRH || is_extension(srh->next_header))
		return STEP_ENDPOINT;
	chain = lone_srh(ip, srh);
	if (chain.payload_at > chain.end || !frame_holds(ctx, chain.end))
		return STEP_ENDPOINT;
	step = run_behavior(ctx, pkt, sid, &chain);
	ip6 = header_at(ctx, ETH_HLEN, struct ipv6hdr);
	if (!goes_on(step) || !ip6 || sizeof(*ip6) + bpf_ntohs(ip6->payload_len) != ip->length)
		return step;
	next.destination = address_at(&ip6->daddr);
	if (!(hop = open_hop(ctx, pkt, &next, &step)))
		return step;
	if (!IS_TC && is_repeatable)
		cache_transit(ctx, pkt, ip, &chain, hop);
	return send(ctx, pkt, hop);
}

/* As `dispatch` and `encapsulate`, for a packet that has just come in. */
static __always_inline enum step arrive(hook_t *ctx, struct packet *pkt, const __be16 protocol)
{
	const struct destination *to;
	enum step step;
	struct ip ip;

	/* These are so already, but now the compiler knows. */
	pkt->network = ETH_HLEN;
	pkt->protocol = protocol;
	pkt->flags = 0;
	if (!parse_ip(ctx, ETH_HLEN, protocol, &ip))
		return STEP_PASS;
	if (protocol == IPV6 && (ip.next_header == IPPROTO_HOPOPTS || ip.next_header == IPPROTO_ICMPV6))
		return STEP_DISPATCH;
	/* So other traffic takes no slot of the cache either. */
	if (!may_be_ours(&ip) && !pkt->tenant && !may_be_steered(&ip))
		return is_same(&ip.source, &ip.destination) ? STEP_DISPATCH : STEP_PASS;
	if (!(to = find_destination(pkt, &ip)))
		return STEP_DISPATCH;
	if (protocol == IPV6 && to->meaning == MEANS_SID)
		return reach_sid(ctx, pkt, &ip, &to->sid);
	if (is_same(&ip.source, &ip.destination))
		return STEP_DISPATCH;
	if (to->meaning == MEANS_NOTHING)
		return STEP_PASS;
	if (to->meaning != MEANS_POLICY)
		return to->meaning == MEANS_LOCAL_ADDRESS && !(pkt->port & PORT_STRICT_RPF) ?
			       deliver_locally(pkt, &ip, STEP_PASS) : STEP_DISPATCH;
	step = steer(ctx, pkt, &ip, to->policy);
	return step == STEP_ENCAPSULATE ? send_down_policy(ctx, pkt, &ip) : step;
}

STEP arrive_ipv4(hook_t *ctx, struct packet *pkt)
{
	return pkt ? arrive(ctx, pkt, IPV4) : STEP_DROP;
}

STEP arrive_ipv6(hook_t *ctx, struct packet *pkt)
{
	return pkt ? arrive(ctx, pkt, IPV6) : STEP_DROP;
}

/* As `switch_labels`, if this node pops the whole stack and finds one PSID in it or none. */
static __always_inline enum step arrive_labelled(hook_t *ctx, struct packet *pkt)
{
	__u32 at = ETH_HLEN, psid_at = 0, psid = 0, payload;
	struct entry entry = {};
	struct via via = {};

	for (int i = 0; i < COMMON_STACK && !entry.is_bottom; i++, at += ENTRY_LENGTH) {
		const struct local_label *local;

		if (!read_entry(ctx, at, &entry) || !entry.ttl || entry.label < FIRST_UNRESERVED_LABEL)
			return STEP_DISPATCH;
		local = find_label(pkt->now, entry.label);
		if (local ? local->action != ACTION_POP || local->via.kind >= VIA_KIND_NEIGHBOUR4 : psid_at)
			return STEP_DISPATCH;
		via = local ? local->via : (struct via){};
		if (!local) {
			psid_at = at;
			psid = entry.label;
		}
	}
	payload = payload_start(ctx, at);
	if (!entry.is_bottom || !payload_protocol(ctx, payload) || has_last_hop(ctx, payload) ||
	    (psid_at && !count_label(ctx, pkt, psid, payload_end(ctx, at) - psid_at - ENTRY_LENGTH)))
		return STEP_DISPATCH;
	if (psid_at && settings.has_groups && is_spare_label(ctx, pkt, psid, at))
		return STEP_DROP;
	if (payload != at && !(pkt->flags & NUMBERED))
		return drop(ctx, pkt, REASON_UNSUPPORTED_PAYLOAD);
	pkt->via = via;
	pkt->argument = payload;
	return STEP_DECAPSULATE;
}

STEP arrive_mpls(hook_t *ctx, struct packet *pkt)
{
	if (!pkt)
		return STEP_DROP;
	return !settings.runs_mpls || pkt->tenant ? STEP_DISPATCH : arrive_labelled(ctx, pkt);
}

/* The way out, for a packet that has its new headers or is to be switched by its labels. */
static __always_inline enum step send_on(hook_t *ctx, struct packet *pkt, enum step step)
{
	if (step == STEP_DISPATCH && pkt->protocol == MPLS)
		step = switch_labels(ctx, pkt);
	if (!goes_on(step) || !(pkt->flags & CLAIMED))
		return step;
	if (pkt->protocol != MPLS)
		return depart(ctx, pkt, step);
	return step == STEP_TRANSMIT ? transmit_labelled(ctx, pkt) : step;
}

/* Takes over from `receive`, and returns the step that is left to do. */
static __always_inline enum step fast_path(hook_t *ctx, struct packet *pkt)
{
	enum step step = STEP_DISPATCH;

	if (pkt->network != ETH_HLEN || has_hidden_tag(ctx) || segment_size(ctx))
		return step;
	if (pkt->protocol == IPV6)
		step = arrive_ipv6(ctx, pkt);
	else if (pkt->protocol == IPV4)
		step = arrive_ipv4(ctx, pkt);
	else if (pkt->protocol != MPLS)
		return STEP_PASS;
	else if (!IS_TC)
		step = arrive_mpls(ctx, pkt);
	return step == STEP_DECAPSULATE ? decapsulate(ctx, pkt) : send_on(ctx, pkt, step);
}

/* Likewise from `take_copy`. */
static __always_inline enum step send_copy(hook_t *ctx, struct packet *pkt, enum step step)
{
	if (step == STEP_COPIED)
		step = find_member(ctx, pkt);
	return step == STEP_REPLICA ? send_on(ctx, pkt, encapsulate_replica(ctx, pkt)) : step;
}
