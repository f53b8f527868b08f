/* SPDX-License-Identifier: BSD-3-Clause */
/* The next-hop cache, in front of the kernel's FIB. */
#pragma once

#include "lib/fib.h"

/*
 * A tunnel has a flow label for each flow inside it, and an entry for each would never be hit. So
 * the FIB is always asked with one of this many labels in their place, in the cache or not.
 */
#define FLOW_GROUP_BITS 8

/* All that a lookup depends on, so that rules and the multipath hash see what they always would. */
struct question {
	struct address source, destination;
	__u32 ingress;
	__u32 via_id;
	__be32 flow; /* as an IPv6 header's first word, but with `enum via_kind` for the version */
	__be32 ports;
	__u32 protocols; /* the IP version, and below it the next header */
};

struct next_hop {
	struct question question;
	__u64 expires_at; /* only an answer that leads to a known neighbour is kept */
	struct macs macs; /* as in the frame */
	__u32 ifindex;
	struct bpf_redir_neigh neighbour;
	__u16 mtu;
	__u8 result; /* of bpf_fib_lookup */
	bool takes_xdp, takes_xdp_frags, is_edge, is_down;
};

CACHE(next_hops, struct next_hop, 12);

static __always_inline bool is_tunnel(const struct ip *ip)
{
	return ip->version == 6 && (ip->next_header == IPPROTO_ROUTING || ip->next_header == IPPROTO_IPV6 ||
				    ip->next_header == IPPROTO_IPIP);
}

/* The DSCP and the flow label as the FIB is told them. The salt makes each node's groups its own. */
static __always_inline __u32 flow_of(const struct ip *ip)
{
	__u32 label = bpf_ntohl(ip->flow_label);

	if (is_tunnel(ip) && !settings.has_label_rules)
		label = 1 + ((label ^ settings.flow_salt) * 0x9e3779b1 >> (32 - FLOW_GROUP_BITS));
	return (ip->traffic_class & ~ECN_CE) << 20 | label;
}

/* Whose iif rules and VRF apply. The slow path's far end stands for the core. */
static __always_inline __u32 routed_from(const struct packet *pkt)
{
	return pkt->flags & IN_CORE ? settings.slow_path_hook : pkt->ingress;
}

static __always_inline struct question ask_for_neighbour(const struct packet *pkt)
{
	return (struct question){ .ingress = routed_from(pkt),
				  .via_id = pkt->via.id,
				  .flow = bpf_htonl(pkt->via.kind << 28) };
}

static __always_inline struct question ask_for_route(hook_t *ctx, const struct packet *pkt,
						     __u32 offset, const struct ip *ip)
{
	const __be32 *ports = has_ports(ip) ? header_at(ctx, offset + ip->header_length, __be32) : NULL;

	if (pkt->via.kind >= VIA_KIND_NEIGHBOUR4)
		return ask_for_neighbour(pkt);
	return (struct question){
		.source = ip->source,
		.destination = ip->destination,
		.ingress = routed_from(pkt),
		.via_id = pkt->via.kind ? pkt->via.id : 0,
		.flow = bpf_htonl(pkt->via.kind << 28 | flow_of(ip)),
		.ports = ports ? *ports : 0,
		.protocols = ip->version << 8 | ip->next_header,
	};
}

/* The groups of one tunnel take neighbouring slots, and so never each other's. */
static __always_inline struct next_hop *next_hop_slot(const struct question *asked)
{
	__u32 flow = bpf_ntohl(asked->flow);
	__u64 rest = ((__u64)asked->ports << 32 | asked->via_id) * 0x2545f491 +
		     ((__u64)asked->ingress << 32 | flow >> 20 << 16 | asked->protocols);

	return slot_in(next_hops, hash_address(&asked->destination) +
		       hash_word(hash_address(&asked->source) + rest), flow);
}

static __always_inline bool is_answer(const struct next_hop *hop, const struct question *asked, __u64 now)
{
	const struct question *known = &hop->question;

	return is_same(&known->destination, &asked->destination) && known->flow == asked->flow &&
	       is_same(&known->source, &asked->source) && known->ingress == asked->ingress &&
	       known->via_id == asked->via_id && known->ports == asked->ports &&
	       known->protocols == asked->protocols && hop->expires_at > now;
}

/*
 * The FIB cannot be asked for a neighbour by a link-local address. So the agent gives each
 * adjacency a made-up address, with a route through the real one in a table of its own.
 */
static __always_inline __u32 put_question(const struct question *asked,
					  struct bpf_fib_lookup *route)
{
	__u32 flow = bpf_ntohl(asked->flow), via = flow >> 28;

	route->ifindex = asked->ingress;
	if (via >= VIA_KIND_NEIGHBOUR4) {
		route->family = via == VIA_KIND_NEIGHBOUR6 ? AF_INET6 : AF_INET;
		route->ipv6_dst[0] = bpf_htonl(asked->via_id);
		route->tbid = settings.adjacency_table;
		return IN_TABLE;
	}
	route->family = asked->protocols >> 8 == 6 ? AF_INET6 : AF_INET;
	route->l4_protocol = asked->protocols;
	route->tbid = asked->via_id;
	route->sport = bpf_htons(bpf_ntohl(asked->ports) >> 16);
	route->dport = bpf_htons(bpf_ntohl(asked->ports));
	if (route->l4_protocol == IPPROTO_ROUTING)
		route->sport = bpf_htons(flow); /* so that a hash of ports spreads tunnels too */
	if (route->family == AF_INET6)
		route->flowinfo = bpf_htonl(flow & 0x0fffffff);
	else
		route->tos = flow >> 20;
	*(struct address *)route->ipv6_src = asked->source;
	*(struct address *)route->ipv6_dst = asked->destination;
	return via ? IN_TABLE : 0;
}

/* Linux verifies a stale neighbour only when it sends to it, so the agent has it do that. */
static __always_inline void note_use(const __u8 *mac)
{
	__u32 slot = (mac[4] << 8 | mac[5]) % NEIGHBOUR_SLOTS;
	__u32 *is_used = bpf_map_lookup_elem(&used_neighbours, &slot);

	if (is_used && !*is_used) /* a write each time would bounce between the CPUs */
		*is_used = true;
}

/* Ask the FIB the question that `hop` has been given, for a packet of `length`. */
__noinline int ask_fib(hook_t *ctx, struct next_hop *hop, __u32 length, __u64 now)
{
	struct bpf_fib_lookup route __attribute__((aligned(8))) = { .tot_len = length };
	const struct interface *out;
	__u32 flags;

	if (!hop)
		return 0;
	flags = put_question(&hop->question, &route);
	hop->result = bpf_fib_lookup(ctx, &route, sizeof(route), flags);
	hop->expires_at = hop->result == BPF_FIB_LKUP_RET_SUCCESS ? expiry(now) : 0;
	hop->mtu = route.mtu_result;
	if (!leads_out(hop->result))
		return 0;
	hop->ifindex = route.ifindex;
	__builtin_memcpy(&hop->macs, route.dmac, ETH_ALEN);
	__builtin_memcpy((__u8 *)&hop->macs + ETH_ALEN, route.smac, ETH_ALEN);
	hop->neighbour.nh_family = route.family;
	__builtin_memcpy(hop->neighbour.ipv6_nh, route.ipv6_dst, sizeof(route.ipv6_dst));
	out = find_interface(now, route.ifindex);
	hop->takes_xdp = out && out->takes_xdp;
	hop->takes_xdp_frags = out && out->takes_xdp_frags;
	hop->is_edge = out && out->is_edge;
	hop->is_down = out && out->is_down;
	if (hop->expires_at)
		note_use(route.dmac);
	return 0;
}

/* The answer lasts until the next call. Whether a packet is too big is the FIB's to say. */
static __always_inline const struct next_hop *find_next_hop(hook_t *ctx, const struct packet *pkt,
							    const struct question *asked, __u32 length)
{
	struct next_hop *hop = next_hop_slot(asked);

	if (hop && unlikely(!is_answer(hop, asked, pkt->now) || length > hop->mtu)) {
		hop->question = *asked;
		ask_fib(ctx, hop, length, pkt->now);
	}
	return hop;
}
