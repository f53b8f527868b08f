/* SPDX-License-Identifier: BSD-3-Clause */
/* Sending a packet down a policy: H.Encaps and H.Encaps.Red (RFC 8986, section 5). */
#pragma once

#include "icmp.h"
#include "wire.h"

static __always_inline const struct encapsulation *choose_list(const struct policy *policy,
							       __u32 hash)
{
	for (int i = 0; i < MAX_LISTS_PER_PATH; i++)
		if (hash <= policy->choices[i].bound)
			return bpf_map_lookup_elem(&encapsulations,
						   &policy->choices[i].encapsulation);
	return NULL;
}

/* Fill in what the ready-made IPv6 header and SRH leave to each packet. */
static __always_inline bool finish_srv6(hook_t *ctx, const struct ip *inner, __u32 length,
					__u32 hash)
{
	struct ipv6hdr *ip6 = header_at(ctx, ETH_HLEN, struct ipv6hdr);
	struct srh *srh = header_at(ctx, ETH_HLEN + sizeof(*ip6), struct srh);
	__u32 flow_label = hash & 0xfffff ?: 1; /* 0 would mean "no label" (RFC 6437) */

	if (!ip6 || !srh)
		return false;
	*(__be32 *)ip6 = bpf_htonl(6 << 28 | inner->traffic_class << 20 | flow_label);
	ip6->payload_len = bpf_htons(length - sizeof(*ip6) + inner->length);
	if (length > sizeof(*ip6))
		srh->next_header = as_payload(inner->version);
	else
		ip6->nexthdr = as_payload(inner->version);
	return true;
}

/* What becomes of a packet that no policy takes. */
static __always_inline enum step unsteered(const struct packet *pkt)
{
	return pkt->flags & (CLAIMED | ORIGINATED) ? STEP_TRANSMIT : STEP_PASS;
}

STEP encapsulate(hook_t *ctx, struct packet *pkt)
{
	const struct encapsulation *list;
	const struct policy *policy;
	struct ip inner;
	__u64 length;
	__u32 hash;

	if (!pkt)
		return STEP_DROP;
	/* A policy with no usable path leaves its traffic to the kernel's routes (RFC 9256, 8.2). */
	policy = bpf_map_lookup_elem(&policies, &pkt->argument);
	if (!policy)
		return pkt->flags & CLAIMED ? drop(ctx, REASON_NO_ROUTE) : unsteered(pkt);
	if (segment_size(ctx) && frame_length(ctx) > MAX_IP_LENGTH)
		return hand_over(ctx, pkt, STEP_ENCAPSULATE); /* to be cut up: it has no length */
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &inner) ||
	    !is_whole(ctx, pkt->network, &inner))
		return drop(ctx, REASON_MALFORMED);
	if (expires_here(pkt, &inner))
		return expire(ctx, pkt);

	hash = flow_hash(ctx, pkt->network, &inner);
	list = choose_list(policy, hash);
	if (!list)
		return drop(ctx, REASON_NO_ROUTE);
	length = list->length;
	if (inner.length + length > MAX_IP_LENGTH || !push_header(ctx, pkt, length, IPV6))
		return hand_over(ctx, pkt, STEP_ENCAPSULATE);

	barrier_var(length);
	if (length < 1 || length > sizeof(list->headers) ||
	    store_bytes(ctx, ETH_HLEN, (void *)list->headers, length) ||
	    !finish_srv6(ctx, &inner, length, hash))
		return drop(ctx, REASON_NO_RESOURCES);
	take_hop(ctx, pkt, ETH_HLEN + length, inner.version);
	pkt->flags &= ~PSID_PROCESSED;
	count_sent(pkt); /* of a policy around this one, whose first segment is our binding SID */
	pkt->list = list->counters;
	pkt->sent = on_the_wire(ctx, ETH_HLEN + length, as_payload(inner.version), inner.length);
	return STEP_DISPATCH;
}
