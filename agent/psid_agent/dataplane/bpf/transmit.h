/* SPDX-License-Identifier: BSD-3-Clause */
/* The last step: route the packet by the kernel's FIB and send it. */
#pragma once

#include "ip.h"
#include "slow_path.h"

#define AF_INET 2
#define AF_INET6 10

static __always_inline long find_route(hook_t *ctx, const struct packet *pkt, const struct ip *ip,
				       struct bpf_fib_lookup *route)
{
	*route = (struct bpf_fib_lookup){
		.family = ip->version == 6 ? AF_INET6 : AF_INET,
		.tot_len = ip->length,
		.ifindex = pkt->ingress,
	};
	if (ip->version == 6)
		route->flowinfo = ip->flow_label; /* spreads flows over equal-cost next hops */
	*(struct address *)route->ipv6_src = ip->source;
	*(struct address *)route->ipv6_dst = ip->destination;
	return bpf_fib_lookup(ctx, route, sizeof(*route), 0);
}

#ifdef HOOK_XDP
static __always_inline enum step send(hook_t *ctx, struct packet *pkt,
				      const struct bpf_fib_lookup *route, bool resolved)
{
	const struct interface *out = bpf_map_lookup_elem(&interfaces, &route->ifindex);
	struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);

	if (!resolved || !out || !out->takes_xdp || !eth)
		return hand_over(ctx, pkt, STEP_TRANSMIT);
	__builtin_memcpy(eth->h_dest, route->dmac, ETH_ALEN);
	__builtin_memcpy(eth->h_source, route->smac, ETH_ALEN);
	bpf_redirect(route->ifindex, 0);
	return STEP_REDIRECTED;
}
#else
/* The kernel fills in the MAC addresses, and holds the packet while it resolves the neighbour. */
static __always_inline enum step send(hook_t *ctx, struct packet *pkt,
				      const struct bpf_fib_lookup *route, bool resolved)
{
	struct bpf_redir_neigh next_hop = { .nh_family = route->family };

	*(struct address *)next_hop.ipv6_nh = *(struct address *)route->ipv6_dst;
	bpf_redirect_neigh(route->ifindex, &next_hop, sizeof(next_hop), 0);
	return STEP_REDIRECTED;
}
#endif

STEP transmit(hook_t *ctx, struct packet *pkt)
{
	struct bpf_fib_lookup route;
	struct ip ip;
	long result;

	if (!pkt)
		return STEP_DROP;
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip))
		return drop(REASON_MALFORMED);
	if (!is_routable(ip.version, &ip.source) || !is_routable(ip.version, &ip.destination))
		return drop(REASON_NO_ROUTE);

	result = find_route(ctx, pkt, &ip, &route);
	switch (result) {
	case BPF_FIB_LKUP_RET_SUCCESS:
	case BPF_FIB_LKUP_RET_NO_NEIGH:
		if (expires_here(pkt, &ip))
			return drop(REASON_HOP_LIMIT_EXCEEDED);
		take_hop(ctx, pkt, pkt->network, ip.version);
		count_sent(pkt);
		return send(ctx, pkt, &route, result == BPF_FIB_LKUP_RET_SUCCESS);
	case BPF_FIB_LKUP_RET_FRAG_NEEDED:
		return drop(REASON_TOO_BIG);
	case BPF_FIB_LKUP_RET_UNSUPP_LWT:
		count_sent(pkt);
		return STEP_PASS;
	default:
		/* The kernel delivers what is for this node, and reports the rest as unreachable. */
		if (!is_local_address(ip.version, &ip.destination))
			count_reason(REASON_NO_ROUTE);
		return STEP_PASS;
	}
}
