/* SPDX-License-Identifier: BSD-3-Clause */
/* The SR domain's boundary (RFC 8402 section 8, and section 8 of the SRv6 draft). */
#pragma once

#include "srv6/psid.h"

/* Whether a policy of its tenant carries it, so that its destination means nothing to the core. */
static __always_inline bool stays_with_tenant(const struct packet *pkt, const struct ip *ip)
{
	const struct interface *in = bpf_map_lookup_elem(&interfaces, &pkt->ingress);
	const __u32 *policy = in && in->tenant ? tenant_match(in->tenant, 6, &ip->destination) : NULL;

	return policy && bpf_map_lookup_elem(&policies, policy) && is_routable(6, &ip->source) &&
	       ip->next_header != IPPROTO_HOPOPTS;
}

/* Whether a packet from outside is addressed to what only the domain may use. */
__noinline int intrudes(hook_t *ctx, const struct packet *pkt)
{
	const __u8 *guard;
	struct ip ip;

	if (!pkt || pkt->protocol == MPLS)
		return true;
	if (pkt->protocol != IPV6 || !parse_ip(ctx, pkt->network, IPV6, &ip))
		return false;
	if (is_routable(6, &ip.destination) && is_psid(&ip.destination))
		return true;
	guard = longest_match(&sid_space, 6, &ip.destination);
	if (!guard || *guard != GUARD_TUNNELS)
		return guard && *guard == GUARD_ALL;
	if (ip.next_header == IPPROTO_FRAGMENT) {
		const __u8 *next_header = header_at(ctx, pkt->network + ip.header_length, __u8);

		ip.next_header = next_header ? *next_header : IPPROTO_FRAGMENT;
	}
	return ip.next_header != IPPROTO_TCP && ip.next_header != IPPROTO_UDP &&
	       ip.next_header != IPPROTO_ICMPV6 && !stays_with_tenant(pkt, &ip);
}

/* Whether a packet on its way out carries a PSID. Any label may be one. */
__noinline int leaks(hook_t *ctx, const struct packet *pkt)
{
	struct chain chain = {};

	if (!pkt || pkt->protocol != IPV6)
		return pkt && pkt->protocol == MPLS;
	/* An SRH counts even if what follows it is broken, and may lie behind what cannot be read. */
	if (!parse_chain(ctx, pkt, &chain) && !chain.srh_at && !chain.fault_at)
		return is_extension(chain.payload);
	return carries_psid(&chain.srh);
}
