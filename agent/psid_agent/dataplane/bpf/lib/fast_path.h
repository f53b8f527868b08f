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

/* As `dispatch`, for a packet that has just come in. */
static __always_inline enum step arrive_as(hook_t *ctx, struct packet *pkt, const __be16 protocol)
{
	const struct destination *to;
	struct chain chain;
	struct ip ip;

	if (!parse_ip(ctx, ETH_HLEN, protocol, &ip))
		return STEP_PASS;
	if (protocol == IPV6 && (ip.next_header == IPPROTO_HOPOPTS || ip.next_header == IPPROTO_ICMPV6))
		return STEP_DISPATCH;
	if (!(to = find_destination(pkt, &ip)))
		return STEP_DISPATCH;
	if (protocol == IPV6 && to->meaning == MEANS_SID && !to->sid.is_external)
		return parse_lone_srh(ctx, &ip, &chain) ? run_behavior(ctx, pkt, &to->sid, &chain) : STEP_ENDPOINT;
	if (is_same(&ip.source, &ip.destination))
		return STEP_DISPATCH;
	if (to->meaning == MEANS_POLICY)
		return steer(ctx, pkt, &ip, to->policy);
	return to->meaning == MEANS_NOTHING ? STEP_PASS : STEP_DISPATCH;
}

STEP arrive(hook_t *ctx, struct packet *pkt)
{
	if (!pkt)
		return STEP_DROP;
	pkt->network = ETH_HLEN; /* as it is already, but now the compiler knows */
	return pkt->protocol == IPV6 ? arrive_as(ctx, pkt, IPV6) :
	       pkt->protocol == IPV4 ? arrive_as(ctx, pkt, IPV4) : STEP_PASS;
}

/* As `dispatch` if that is the `step`, and `transmit`, for a packet that has been claimed. */
static __always_inline enum step depart_as(hook_t *ctx, struct packet *pkt, const __be16 protocol,
					enum step step)
{
	const struct next_hop *hop;
	struct question asked;
	struct ip ip;

	if (!parse_ip(ctx, ETH_HLEN, protocol, &ip) || !is_routable(ip.version, &ip.source) ||
	    !is_routable(ip.version, &ip.destination))
		return step;
	if (step == STEP_DISPATCH) {
		const struct destination *to = protocol == IPV6 ? find_destination(pkt, &ip) : NULL;

		if ((to && to->meaning != MEANS_NOTHING) || is_same(&ip.source, &ip.destination))
			return step;
	}
	if (pkt->mtu || expires_here(pkt, &ip) || has_trailer(ctx, ETH_HLEN + ip.length))
		return STEP_TRANSMIT;
	asked = ask_for_route(ctx, pkt, ETH_HLEN, &ip);
	hop = find_next_hop(ctx, pkt, &asked, ip.length);
	if (!hop || !is_open(hop) || (protocol == IPV6 && hop->is_edge && is_extension(ip.next_header)))
		return STEP_TRANSMIT;
	take_hop(ctx, pkt, ETH_HLEN, ip.version);
	count_sent(pkt);
	return send(ctx, pkt, hop);
}

STEP depart(hook_t *ctx, struct packet *pkt, enum step step)
{
	if (!pkt)
		return STEP_DROP;
	return pkt->protocol == IPV6 ? depart_as(ctx, pkt, IPV6, step) : depart_as(ctx, pkt, IPV4, step);
}

/* Takes over from `receive`, and returns the step that is left to do. */
static __always_inline enum step fast_path(hook_t *ctx, struct packet *pkt)
{
	enum step step = STEP_DISPATCH;

	if (pkt->network != ETH_HLEN || has_hidden_tag(ctx) || segment_size(ctx))
		return step;
	if (pkt->protocol != MPLS)
		step = arrive(ctx, pkt);
	if (step == STEP_ENCAPSULATE)
		step = encapsulate(ctx, pkt);
	if (step == STEP_DISPATCH && pkt->protocol == MPLS)
		step = switch_labels(ctx, pkt);
	if ((step != STEP_DISPATCH && step != STEP_TRANSMIT) || !(pkt->flags & CLAIMED))
		return step;
	if (pkt->protocol != MPLS)
		return depart(ctx, pkt, step);
	return step == STEP_TRANSMIT ? transmit_labelled(ctx, pkt) : step;
}
