/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * The common packet's way, in a straight line: untagged, with no extension header but an SRH, and
 * bound for a known neighbour. Whatever is different leaves it for the step that pipeline.h would
 * be at, so this decides nothing that the steps would decide otherwise.
 */
#pragma once

#include "lib/admission.h"
#include "lib/destinations.h"
#include "lib/transmit.h"
#include "mpls/switching.h"
#include "srv6/endpoint.h"

static __always_inline bool goes_on(enum step step)
{
	return step == STEP_DISPATCH || step == STEP_TRANSMIT;
}

/* What parse_chain finds, if all there is to find is an SRH. */
static __always_inline bool parse_lone_srh(hook_t *ctx, const struct ip *ip, struct chain *chain)
{
	const __u32 at = ETH_HLEN + sizeof(struct ipv6hdr);
	const struct srh *srh = header_at(ctx, at, struct srh);

	if (ip->next_header != IPPROTO_ROUTING || !srh || srh->routing_type != ROUTING_TYPE_SRH ||
	    is_extension(srh->next_header))
		return false;
	*chain = (struct chain){
		.srh = *srh,
		.srh_at = at,
		.link_at = ETH_HLEN + offsetof(struct ipv6hdr, nexthdr),
		.payload_at = at + extension_length(srh->length),
		.end = ETH_HLEN + ip->length,
		.payload = srh->next_header,
	};
	return chain->payload_at <= chain->end && frame_holds(ctx, chain->end);
}

static __always_inline enum step steer(hook_t *ctx, struct packet *pkt, const struct ip *ip, __u32 policy)
{
	if (!is_routable(ip->version, &ip->source))
		return unsteered(pkt);
	pkt->argument = policy;
	return admit(ctx, pkt, ip);
}

/* As `dispatch` if that is the `step`, and then `transmit`, for a packet that has been claimed. */
static __always_inline enum step forward(hook_t *ctx, struct packet *pkt, const struct ip *ip,
					 enum step step)
{
	const struct next_hop *hop;
	struct question asked;

	if (!is_routable(ip->version, &ip->source) || !is_routable(ip->version, &ip->destination))
		return step;
	if (step == STEP_DISPATCH) {
		const struct destination *to = may_be_ours(ip) ? find_destination(pkt, ip) : NULL;

		if ((to && to->meaning != MEANS_NOTHING) || is_same(&ip->source, &ip->destination) ||
		    needs_linux(ctx, pkt, ip))
			return step;
	}
	if (pkt->mtu || expires_here(pkt, ip) || has_trailer(ctx, ETH_HLEN + ip->length))
		return STEP_TRANSMIT;
	asked = ask_for_route(ctx, pkt, ETH_HLEN, ip);
	hop = find_next_hop(ctx, pkt, &asked, ip->length);
	if (!hop || !is_open(hop) || (ip->version == 6 && hop->is_edge && is_extension(ip->next_header)))
		return STEP_TRANSMIT;
	take_hop(ctx, pkt, ETH_HLEN, ip->version);
	count_sent(pkt);
	return send(ctx, pkt, hop);
}

/* The same, for a packet that has a new outermost header. The compiler makes one for each version. */
STEP depart(hook_t *ctx, struct packet *pkt, enum step step)
{
	struct ip ip;

	if (!pkt)
		return STEP_DROP;
	if (pkt->protocol == IPV6)
		return parse_ip(ctx, ETH_HLEN, IPV6, &ip) ? forward(ctx, pkt, &ip, step) : step;
	return parse_ip(ctx, ETH_HLEN, IPV4, &ip) ? forward(ctx, pkt, &ip, step) : step;
}

/* As `endpoint`. In transit only the destination changes, so the packet can go straight on. */
static __always_inline enum step reach_sid(hook_t *ctx, struct packet *pkt, struct ip *ip,
					   const struct local_sid *sid)
{
	const struct ipv6hdr *ip6;
	struct chain chain;
	enum step step;

	if (sid->is_external || !parse_lone_srh(ctx, ip, &chain))
		return STEP_ENDPOINT;
	step = run_behavior(ctx, pkt, sid, &chain);
	if (!goes_on(step) || !(pkt->flags & HOP_TAKEN) || sid->flavors & FLAVOR_PSP ||
	    !(ip6 = header_at(ctx, ETH_HLEN, struct ipv6hdr)))
		return step;
	ip->destination = address_at(&ip6->daddr);
	return forward(ctx, pkt, ip, step);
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
	if (!(to = find_destination(pkt, &ip)))
		return STEP_DISPATCH;
	if (protocol == IPV6 && to->meaning == MEANS_SID)
		return reach_sid(ctx, pkt, &ip, &to->sid);
	if (is_same(&ip.source, &ip.destination))
		return STEP_DISPATCH;
	if (to->meaning != MEANS_POLICY)
		return to->meaning == MEANS_NOTHING ? STEP_PASS : STEP_DISPATCH;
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
	if (step == STEP_DISPATCH && pkt->protocol == MPLS)
		step = switch_labels(ctx, pkt);
	if (!goes_on(step) || !(pkt->flags & CLAIMED))
		return step;
	if (pkt->protocol != MPLS)
		return depart(ctx, pkt, step);
	return step == STEP_TRANSMIT ? transmit_labelled(ctx, pkt) : step;
}
