/* SPDX-License-Identifier: BSD-3-Clause */
/* Asking the kernel's FIB. */
#pragma once

#include "lib/wire.h"

#define AF_INET 2
#define AF_INET6 10
#define IN_TABLE (BPF_FIB_LOOKUP_DIRECT | BPF_FIB_LOOKUP_TBID)

static __always_inline bool leads_out(long result)
{
	return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH;
}

/* Fill in all that a rule or the multipath hash may look at. */
static __always_inline void describe_flow(hook_t *ctx, __u32 offset, const struct ip *ip,
					  __u32 ingress, __u32 length, struct bpf_fib_lookup *route)
{
	__be16 *ports = has_ports(ip) ? bytes_at(ctx, offset + ip->header_length, 4) : NULL;

	*route = (struct bpf_fib_lookup){
		.family = ip->version == 6 ? AF_INET6 : AF_INET,
		.l4_protocol = ip->next_header,
		.tot_len = length,
		.ifindex = ingress,
	};
	if (ports) {
		route->sport = ports[0];
		route->dport = ports[1];
	} else if (ip->next_header == IPPROTO_ROUTING) {
		route->sport = ip->flow_label >> 16; /* so that a hash of ports spreads tunnels too */
	}
	if (ip->version == 6)
		route->flowinfo = ip->flow_label | bpf_htonl(ip->traffic_class << 20);
	else
		route->tos = ip->traffic_class;
	*(struct address *)route->ipv6_src = ip->source;
	*(struct address *)route->ipv6_dst = ip->destination;
}

/* Whose iif rules and VRF apply. The slow path's far end stands for the core. */
static __always_inline __u32 routed_from(const struct packet *pkt)
{
	const struct settings *settings = get_settings();

	return pkt->flags & IN_CORE && settings ? settings->slow_path_hook : pkt->ingress;
}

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
		.ifindex = routed_from(pkt),
		.ipv6_dst = { bpf_htonl(pkt->via.id) },
		.tbid = settings ? settings->adjacency_table : 0,
	};
	return bpf_fib_lookup(ctx, route, sizeof(*route), IN_TABLE);
}

static __always_inline long find_route(hook_t *ctx, const struct packet *pkt, const struct ip *ip,
				       __u32 length, struct bpf_fib_lookup *route)
{
	if (pkt->via.kind >= VIA_KIND_NEIGHBOUR4)
		return find_neighbour(ctx, pkt, length, route);
	describe_flow(ctx, pkt->network, ip, routed_from(pkt), length, route);
	if (pkt->via.kind)
		route->tbid = pkt->via.id;
	return bpf_fib_lookup(ctx, route, sizeof(*route), pkt->via.kind ? IN_TABLE : 0);
}
