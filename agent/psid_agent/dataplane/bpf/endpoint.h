/* SPDX-License-Identifier: BSD-3-Clause */
/* What this node does with a packet addressed to one of its SIDs (RFC 8986, section 4). */
#pragma once

#include "psid.h"

/* The EtherType of a payload that this SID decapsulates, or 0. */
static __always_inline __be16 decapsulates(const struct local_sid *sid, __u8 payload)
{
	bool both = sid->behavior == BEHAVIOR_END_DT46;

	if (payload == IPPROTO_IPV6 && (both || sid->behavior == BEHAVIOR_END_DT6))
		return IPV6;
	if (payload == IPPROTO_IPIP && (both || sid->behavior == BEHAVIOR_END_DT4))
		return IPV4;
	return 0;
}

/* The packet has reached its last segment. Of upper layers, only ICMPv6 is let in (4.1.1). */
static __always_inline enum step deliver(hook_t *ctx, struct packet *pkt,
					 const struct local_sid *sid, const struct chain *chain)
{
	__be16 inner = decapsulates(sid, chain->payload);
	struct ip ip;

	if (!inner)
		return chain->payload == IPPROTO_ICMPV6 ? STEP_PASS :
							  drop(REASON_UNSUPPORTED_PAYLOAD);
	if (!parse_ip(ctx, chain->payload_at, inner, &ip) ||
	    chain->payload_at + ip.length > chain->end)
		return drop(REASON_MALFORMED);
	if (!pull_header(ctx, pkt, chain->payload_at - pkt->network, inner))
		return drop(REASON_NO_RESOURCES);
	pkt->flags &= ~(HOP_TAKEN | PSID_PROCESSED);
	return STEP_DISPATCH;
}

/* Make the next segment the destination. */
static __always_inline enum step advance(hook_t *ctx, struct packet *pkt,
					 const struct chain *chain)
{
	struct ipv6hdr *ip6 = header_at(ctx, pkt->network, struct ipv6hdr);
	struct srh *srh = header_at(ctx, chain->srh_at, struct srh);
	const struct address *next = srh_entry(ctx, chain, chain->srh.segments_left - 1);

	if (!ip6 || !srh || !next)
		return drop(REASON_MALFORMED);
	ip6->hop_limit--;
	srh->segments_left--;
	*(struct address *)&ip6->daddr = *next;
	pkt->flags |= CLAIMED | HOP_TAKEN;
	return STEP_DISPATCH;
}

STEP endpoint(hook_t *ctx, struct packet *pkt, const struct local_sid *sid)
{
	const struct settings *settings = get_settings();
	struct ipv6hdr *ip6;
	struct chain chain;
	bool is_egress;

	if (!pkt || !sid || !settings)
		return STEP_DROP;
	if (!parse_chain(ctx, pkt, &chain))
		return drop(REASON_MALFORMED);
	if (chain.srh_at &&
	    (!is_consistent(&chain.srh) || next_segment_is_psid(settings, &chain.srh)))
		return drop(REASON_MALFORMED);

	is_egress = !chain.srh.segments_left;
	if (!is_egress) {
		if (sid->behavior != BEHAVIOR_END)
			return drop(REASON_SEGMENTS_LEFT);
		ip6 = header_at(ctx, pkt->network, struct ipv6hdr);
		if (!ip6 || ip6->hop_limit <= 1)
			return drop(REASON_HOP_LIMIT_EXCEEDED);
	}
	if (processes_psid(settings, &chain.srh, is_egress))
		process_psid(ctx, pkt, &chain);
	return is_egress ? deliver(ctx, pkt, sid, &chain) : advance(ctx, pkt, &chain);
}
