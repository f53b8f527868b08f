/* SPDX-License-Identifier: BSD-3-Clause */
/* The second half of the fast path: a packet that has been claimed goes to a known neighbour. */
#pragma once

#include "lib/admission.h"
#include "lib/transmit.h"

static __always_inline bool goes_on(enum step step)
{
	return step == STEP_DISPATCH || step == STEP_TRANSMIT;
}

/*
 * As `dispatch` if that is the `step`, and then `transmit` up to the sending. If there is more to do
 * than that, there is no next hop, and `step` is what is left.
 */
static __always_inline const struct next_hop *open_hop(hook_t *ctx, const struct packet *pkt,
						       const struct ip *ip, enum step *step)
{
	const struct next_hop *hop;
	struct question asked;

	if (!is_routable(ip->version, &ip->source) || !is_routable(ip->version, &ip->destination))
		return NULL;
	if (*step == STEP_DISPATCH) {
		const struct destination *to = may_be_ours(ip) ? find_destination(pkt, ip) : NULL;

		if ((to && to->meaning != MEANS_NOTHING) || is_same(&ip->source, &ip->destination) ||
		    needs_linux(ctx, pkt, ip) || unlikely(looks_two_way(ctx, ETH_HLEN, ip)))
			return NULL;
	}
	*step = STEP_TRANSMIT;
	if (pkt->mtu || expires_here(pkt, ip) || segment_size(ctx) || has_trailer(ctx, ETH_HLEN + ip->length))
		return NULL;
	asked = ask_for_route(ctx, pkt, ETH_HLEN, ip);
	hop = find_next_hop(ctx, pkt, &asked, ip->length);
	if (!hop || !is_open(hop) || (ip->version == 6 && hop->is_edge && is_extension(ip->next_header)))
		return NULL;
	return hop;
}

static __always_inline enum step forward(hook_t *ctx, struct packet *pkt, const struct ip *ip,
					 enum step step)
{
	const struct next_hop *hop = open_hop(ctx, pkt, ip, &step);

	if (!hop)
		return step;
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

/* RFC 6040, section 4.2. False if the core has marked a packet whose sender would not heed that. */
static __always_inline bool merge_ecn(hook_t *ctx, __u32 outer_at, __u32 inner_at, const struct ip *inner)
{
	const __u8 *second_byte = header_at(ctx, outer_at + 1, __u8);
	__u8 outer = second_byte ? *second_byte >> 4 & ECN_CE : ECN_NOT_ECT;
	__u8 own = inner->traffic_class & ECN_CE;

	if (own && (outer == ECN_CE || (outer == ECN_ECT1 && own == ECN_ECT0)))
		set_ecn(ctx, inner_at, inner->version, outer);
	return own || outer != ECN_CE;
}

static __always_inline enum step uncover(hook_t *ctx, struct packet *pkt, const __be16 protocol)
{
	const struct ipv6hdr *outer = header_at(ctx, pkt->network, struct ipv6hdr);
	__u32 at = pkt->argument;
	enum step step;
	struct ip ip;

	if (!parse_ip(ctx, at, protocol, &ip) || !is_whole(ctx, at, &ip))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (pkt->protocol == IPV6) {
		if (!outer || at + ip.length > pkt->network + sizeof(*outer) + bpf_ntohs(outer->payload_len))
			return drop(ctx, pkt, REASON_MALFORMED);
		if (!merge_ecn(ctx, pkt->network, at, &ip))
			return drop(ctx, pkt, REASON_CONGESTION);
	}
	if (!pull_header(ctx, pkt, at - pkt->network, protocol))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	pkt->flags &= ~(HOP_TAKEN | PSID_PROCESSED | NUMBERED);
	step = pkt->via.kind == VIA_KIND_TABLE ? enter_table(pkt, &ip) :
	       pkt->via.kind ? STEP_TRANSMIT : STEP_DISPATCH;
	return goes_on(step) ? forward(ctx, pkt, &ip, step) : step;
}

/* Remove the outer headers or the labels, and send what they carried. */
STEP decapsulate(hook_t *ctx, struct packet *pkt)
{
	if (!pkt)
		return STEP_DROP;
	return payload_protocol(ctx, pkt->argument) == IPV6 ? uncover(ctx, pkt, IPV6) : uncover(ctx, pkt, IPV4);
}
