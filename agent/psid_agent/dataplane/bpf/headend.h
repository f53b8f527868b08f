/* SPDX-License-Identifier: BSD-3-Clause */
/* Sending a packet down a policy: H.Encaps (RFC 8986, section 5.1). */
#pragma once

#include "slow_path.h"
#include "srh.h"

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
	srh->next_header = inner->version == 6 ? IPPROTO_IPV6 : IPPROTO_IPIP;
	return true;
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
		return pkt->flags & CLAIMED ? drop(REASON_NO_ROUTE) : STEP_PASS;
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &inner) ||
	    !is_whole(ctx, pkt->network, &inner))
		return drop(REASON_MALFORMED);
	if (expires_here(pkt, &inner))
		return drop(REASON_HOP_LIMIT_EXCEEDED);

	hash = flow_hash(ctx, pkt->network, &inner);
	list = choose_list(policy, hash);
	if (!list)
		return drop(REASON_NO_ROUTE);
	length = list->length;
	if (inner.length + length > 0xffff)
		return drop(REASON_TOO_BIG);
	if (!push_header(ctx, pkt, length, IPV6))
		return hand_over(ctx, pkt, STEP_ENCAPSULATE);

	barrier_var(length);
	if (length < 1 || length > sizeof(list->headers) ||
	    store_bytes(ctx, ETH_HLEN, (void *)list->headers, length) ||
	    !finish_srv6(ctx, &inner, length, hash))
		return drop(REASON_NO_RESOURCES);
	take_hop(ctx, pkt, ETH_HLEN + length, inner.version);
	pkt->flags &= ~PSID_PROCESSED;
	pkt->list = list->counters;
	pkt->sent = (struct traffic){ 1, inner.length };
	return STEP_DISPATCH;
}
