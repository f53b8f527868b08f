/* SPDX-License-Identifier: BSD-3-Clause */
/* What this node does with a packet addressed to one of its SIDs (RFC 8986, section 4). */
#pragma once

#include "lib/admission.h"
#include "lib/icmp.h"
#include "srv6/psid.h"
#include "stamp/loopback.h"
#include "srv6/segments.h"

#define MAX_EXTERNAL_SIDS 4 /* in a row, on this node */

static __always_inline enum step bad_field(hook_t *ctx, struct packet *pkt, enum reason reason,
					   __u32 offset)
{
	return reject(ctx, pkt, reason, ERROR_BAD_FIELD, offset - pkt->network);
}

static __always_inline enum step bad_segments_left(hook_t *ctx, struct packet *pkt,
						   enum reason reason, const struct chain *chain)
{
	if (!chain->srh_at)
		return drop(ctx, pkt, reason);
	return bad_field(ctx, pkt, reason, chain->srh_at + offsetof(struct srh, segments_left));
}

/* The EtherType of a payload that this SID decapsulates, or 0. */
static __always_inline __be16 decapsulates(const struct local_sid *sid, __u8 payload)
{
	bool both = sid->behavior == BEHAVIOR_END_DT46 || sid->behavior == BEHAVIOR_END_TSF ||
		    sid->flavors & FLAVOR_USD;

	if (payload == IPPROTO_IPV6 && (both || sid->behavior == BEHAVIOR_END_DT6))
		return IPV6;
	if (payload == IPPROTO_IPIP && (both || sid->behavior == BEHAVIOR_END_DT4))
		return IPV4;
	return 0;
}

/* The packet has reached its last segment. Of upper layers, only ICMPv6 is let in (4.1.1). */
static __always_inline enum step deliver(hook_t *ctx, struct packet *pkt, const struct local_sid *sid,
					 const struct chain *chain)
{
	__be16 inner = decapsulates(sid, chain->payload);

	if (chain->payload == IPPROTO_ICMPV6) /* Linux takes no SRH unless seg6_enabled is set */
		return !chain->srh_at || pop_srh(ctx, pkt, chain) ? STEP_PASS :
								    drop(ctx, pkt, REASON_NO_RESOURCES);
	if (!inner)
		return reject(ctx, pkt, REASON_UNSUPPORTED_PAYLOAD, ERROR_UPPER_LAYER,
			      chain->payload_at - pkt->network);
	if (payload_protocol(ctx, chain->payload_at) != inner)
		return drop(ctx, pkt, REASON_MALFORMED);
	pkt->via = sid->via;
	pkt->argument = chain->payload_at;
	return STEP_DECAPSULATE;
}

/* Make `next` the packet's position, and send it on as the SID's behavior says. */
static __always_inline enum step advance(hook_t *ctx, struct packet *pkt,
					 const struct local_sid *sid, const struct chain *chain,
					 const struct position *next, bool pops_srh)
{
	struct ipv6hdr *ip6 = header_at(ctx, pkt->network, struct ipv6hdr);
	struct srh *srh = header_at(ctx, chain->srh_at, struct srh);

	if (!ip6 || !srh)
		return drop(ctx, pkt, REASON_MALFORMED);
	ip6->hop_limit--;
	*(struct address *)&ip6->daddr = next->destination;
	if (chain->srh_at)
		srh->segments_left = next->segments_left;
	pkt->flags |= CLAIMED | HOP_TAKEN;
	if (pops_srh && !pop_srh(ctx, pkt, chain))
		return drop(ctx, pkt, REASON_NO_RESOURCES);

	if (sid->behavior == BEHAVIOR_END || sid->behavior == BEHAVIOR_END_TSF)
		return STEP_DISPATCH;
	if (is_psid(&next->destination))
		return drop(ctx, pkt, REASON_ADDRESSED_TO_PSID);
	if (sid->behavior == BEHAVIOR_END_B6_ENCAPS) {
		pkt->argument = sid->policy;
		return STEP_ENCAPSULATE;
	}
	pkt->via = sid->via;
	return STEP_TRANSMIT;
}

static __always_inline bool locate(hook_t *ctx, const struct packet *pkt, const struct chain *chain,
				   struct position *at)
{
	struct ipv6hdr *ip6 = header_at(ctx, pkt->network, struct ipv6hdr);

	if (ip6)
		*at = (struct position){ *(struct address *)&ip6->daddr, chain->srh.segments_left };
	return ip6;
}

static __always_inline enum step run_behavior(hook_t *ctx, struct packet *pkt,
					      const struct local_sid *sid, const struct chain *chain)
{
	enum progress progress;
	struct position at;

	if (has_impossible_source(ctx, pkt->network) || !locate(ctx, pkt, chain, &at))
		return drop(ctx, pkt, REASON_MALFORMED);
	progress = next_segment(ctx, chain, sid, &at, segment_entries(&chain->srh));
	if (progress == INCONSISTENT)
		return bad_segments_left(ctx, pkt, REASON_MALFORMED, chain);
	if (progress != ARRIVED) {
		struct ipv6hdr *ip6 = header_at(ctx, pkt->network, struct ipv6hdr);

		if (must_be_last(sid))
			return bad_segments_left(ctx, pkt, REASON_SEGMENTS_LEFT, chain);
		if (!ip6 || ip6->hop_limit <= 1)
			return expire(ctx, pkt);
	} else if (chain->payload == IPPROTO_FRAGMENT) {
		return pkt->flags & IN_SLOW_PATH ? STEP_REASSEMBLE : hand_over(ctx, pkt, STEP_REASSEMBLE);
	}

	if (processes_psid(&chain->srh, progress == ARRIVED))
		process_psid(ctx, pkt, chain);
	if (sid->behavior == BEHAVIOR_END_TSF &&
	    !reflect_probe(ctx, pkt, chain->payload_at, chain->payload, &sid->t2))
		count_reason(ctx, pkt, REASON_NOT_TIMESTAMPED);
	if (progress == ARRIVED && is_echo(&chain->srh))
		return STEP_ECHO;
	if (progress == ARRIVED)
		return is_spare(ctx, pkt, chain) ? STEP_DROP : deliver(ctx, pkt, sid, chain);
	/* The PSID has to reach the egress, so PSP leaves an SRH that carries one. */
	return advance(ctx, pkt, sid, chain, &at,
		       progress == PENULTIMATE && sid->flavors & FLAVOR_PSP &&
			       !heeds_psid(&chain->srh));
}

/* Linux runs this SID. Follow what it will do, to know whether this node is the egress. */
STEP observe(hook_t *ctx, struct packet *pkt, const struct local_sid *sid, const struct chain *chain)
{
	enum progress progress = ADVANCED;
	struct position at;

	if (!pkt || !chain || !(heeds_psid(&chain->srh) || is_echo(&chain->srh)) ||
	    !locate(ctx, pkt, chain, &at))
		return STEP_PASS;
	for (int i = 0; i < MAX_EXTERNAL_SIDS && sid && sid->behavior != BEHAVIOR_UNASSIGNED; i++) {
		progress = next_segment(ctx, chain, sid, &at, segment_entries(&chain->srh));
		if (progress == INCONSISTENT) /* Linux would make the PSID the destination */
			return bad_segments_left(ctx, pkt, REASON_MALFORMED, chain);
		if (progress == ARRIVED)
			break;
		sid = longest_match(&local_sids, 6, &at.destination);
	}
	if (processes_psid(&chain->srh, progress == ARRIVED))
		process_psid(ctx, pkt, chain);
	if (progress == ARRIVED && is_echo(&chain->srh))
		return STEP_ECHO;
	return progress == ARRIVED && is_spare(ctx, pkt, chain) ? STEP_DROP : STEP_PASS;
}

STEP endpoint(hook_t *ctx, struct packet *pkt)
{
	const struct destination *to;
	struct chain chain = {};
	struct ip ip;

	if (!pkt || !parse_ip(ctx, pkt->network, IPV6, &ip) || !(to = find_destination(pkt, &ip)))
		return STEP_DROP;
	if (to->meaning != MEANS_SID) /* a commit has removed it this very moment */
		return STEP_DISPATCH;
	if (to->sid.is_external && ip.next_header == IPPROTO_UDP) /* the node's address may lie there */
		return is_local_address(6, &ip.destination) ? deliver_locally(pkt, &ip, STEP_PASS) : STEP_PASS;
	if (parse_chain(ctx, pkt, &chain))
		return to->sid.is_external ? observe(ctx, pkt, &to->sid, &chain) :
					     run_behavior(ctx, pkt, &to->sid, &chain);
	if (to->sid.is_external)
		return STEP_PASS;
	return chain.fault_at ? bad_field(ctx, pkt, REASON_MALFORMED, chain.fault_at) :
				drop(ctx, pkt, REASON_MALFORMED);
}
