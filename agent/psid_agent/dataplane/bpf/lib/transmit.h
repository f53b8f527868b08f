/* SPDX-License-Identifier: BSD-3-Clause */
/* The last step: find the way out in the kernel's FIB, and send the packet. */
#pragma once

#include "lib/edge.h"
#include "lib/icmp.h"

#define AF_INET 2
#define AF_INET6 10
#define IN_TABLE (BPF_FIB_LOOKUP_DIRECT | BPF_FIB_LOOKUP_TBID)

/*
 * The FIB cannot be asked for a neighbour by a link-local address. So the agent gives each
 * adjacency a made-up address, with a route through the real one in a table of its own.
 */
static __always_inline long find_neighbour(hook_t *ctx, const struct packet *pkt, __u32 length,
					   struct bpf_fib_lookup *route)
{
	const struct settings *settings = get_settings();

	*route = (struct bpf_fib_lookup){
		.family = pkt->via.kind == VIA_KIND_NEIGHBOUR6 ? AF_INET6 : AF_INET,
		.tot_len = length,
		.ifindex = pkt->ingress,
		.ipv6_dst = { bpf_htonl(pkt->via.id) },
		.tbid = settings ? settings->adjacency_table : 0,
	};
	return bpf_fib_lookup(ctx, route, sizeof(*route), IN_TABLE);
}

static __always_inline long find_route(hook_t *ctx, const struct packet *pkt, const struct ip *ip,
				       struct bpf_fib_lookup *route)
{
	__u32 length = longest_packet(ctx, pkt->network, ip);

	if (pkt->via.kind >= VIA_KIND_NEIGHBOUR4)
		return find_neighbour(ctx, pkt, length, route);
	*route = (struct bpf_fib_lookup){
		.family = ip->version == 6 ? AF_INET6 : AF_INET,
		.tot_len = length,
		.ifindex = pkt->ingress,
		.flowinfo = ip->flow_label, /* spreads flows over equal-cost next hops */
		.tbid = pkt->via.kind ? pkt->via.id : 0,
	};
	*(struct address *)route->ipv6_src = ip->source;
	*(struct address *)route->ipv6_dst = ip->destination;
	return bpf_fib_lookup(ctx, route, sizeof(*route), pkt->via.kind ? IN_TABLE : 0);
}

/* Linux verifies a stale neighbour only when it sends to it, so the agent has it do that. */
static __always_inline void note_use(const __u8 *mac)
{
	__u32 slot = (mac[4] << 8 | mac[5]) % NEIGHBOUR_SLOTS;
	__u32 *is_used = bpf_map_lookup_elem(&used_neighbours, &slot);

	if (is_used && !*is_used) /* a write for every packet would bounce between the CPUs */
		*is_used = true;
}

/* Send to a neighbour whose MAC address the lookup has found. */
static __always_inline enum step send_frame(hook_t *ctx, struct packet *pkt,
					    const struct interface *out,
					    const struct bpf_fib_lookup *route)
{
	struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);

	if (!eth || !(IS_TC || (out && out->takes_xdp)))
		return hand_over(ctx, pkt, STEP_TRANSMIT);
	note_use(route->dmac);
	__builtin_memcpy(eth->h_dest, route->dmac, ETH_ALEN);
	__builtin_memcpy(eth->h_source, route->smac, ETH_ALEN);
	eth->h_proto = pkt->protocol;
	bpf_redirect(route->ifindex, 0);
	return STEP_REDIRECTED;
}

static __always_inline enum step send(hook_t *ctx, struct packet *pkt, const struct interface *out,
				      const struct bpf_fib_lookup *route, bool is_resolved)
{
#ifdef HOOK_XDP
	return is_resolved ? send_frame(ctx, pkt, out, route) : hand_over(ctx, pkt, STEP_TRANSMIT);
#else
	/* The kernel fills in the MAC addresses, and holds the packet until it knows them. */
	struct bpf_redir_neigh next_hop = { .nh_family = route->family };

	__builtin_memcpy(next_hop.ipv6_nh, route->ipv6_dst, sizeof(next_hop.ipv6_nh));
	bpf_redirect_neigh(route->ifindex, &next_hop, sizeof(next_hop), 0);
	return STEP_REDIRECTED;
#endif
}

static __always_inline enum step leave(hook_t *ctx, struct packet *pkt, const struct ip *ip,
				       const struct bpf_fib_lookup *route, bool is_resolved)
{
	const struct interface *out = bpf_map_lookup_elem(&interfaces, &route->ifindex);

	if (expires_here(pkt, ip))
		return expire(ctx, pkt);
	if (out && out->is_edge && leaks(ctx, pkt))
		return drop(ctx, pkt, REASON_EDGE_EGRESS);
	if (!untag(ctx, pkt))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	take_hop(ctx, pkt, ETH_HLEN, ip->version);
	count_sent(pkt);
	return send(ctx, pkt, out, route, is_resolved);
}

/* Labels have no route but their next hop, and the kernel cannot hold them for a neighbour. */
STEP transmit_labelled(hook_t *ctx, struct packet *pkt)
{
	const struct interface *out;
	struct bpf_fib_lookup route;
	long result;

	if (!pkt || pkt->via.kind < VIA_KIND_NEIGHBOUR4)
		return drop(ctx, pkt, REASON_NO_ROUTE);
	result = find_neighbour(ctx, pkt, frame_length(ctx) - pkt->network, &route);
	if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED)
		return too_big(ctx, pkt, route.mtu_result);
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH)
		return drop(ctx, pkt, REASON_NO_NEIGHBOR);
	if (result != BPF_FIB_LKUP_RET_SUCCESS)
		return drop(ctx, pkt, REASON_NO_ROUTE);
	out = bpf_map_lookup_elem(&interfaces, &route.ifindex);
	if (out && out->is_edge)
		return drop(ctx, pkt, REASON_EDGE_EGRESS);
	if (!untag(ctx, pkt))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	count_sent(pkt);
	return send_frame(ctx, pkt, out, &route);
}

STEP transmit(hook_t *ctx, struct packet *pkt)
{
	struct bpf_fib_lookup route __attribute__((aligned(8))); /* as a struct address is */
	bool kernel_may_route;
	struct ip ip;
	long result;

	if (!pkt)
		return STEP_DROP;
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (!is_routable(ip.version, &ip.source) || !is_routable(ip.version, &ip.destination))
		return drop(ctx, pkt, REASON_NO_ROUTE);

	result = find_route(ctx, pkt, &ip, &route);
	if (result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH)
		return leave(ctx, pkt, &ip, &route, result == BPF_FIB_LKUP_RET_SUCCESS);

	/* The kernel would look in the main table, so it never gets what has another way to go. */
	kernel_may_route = pkt->via.kind == VIA_KIND_ROUTES;
	if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED)
		return kernel_may_route && ip.may_fragment ? STEP_PASS :
							     too_big(ctx, pkt, route.mtu_result);
	if (!kernel_may_route)
		return drop(ctx, pkt, REASON_NO_ROUTE);
	/* It runs its own tunnels, delivers what is for this node, and calls the rest unreachable. */
	if (result == BPF_FIB_LKUP_RET_UNSUPP_LWT || is_local_address(ip.version, &ip.destination))
		count_sent(pkt);
	else
		count_reason(ctx, pkt, REASON_NO_ROUTE);
	return STEP_PASS;
}
