// SPDX-License-Identifier: BSD-3-Clause
/*
 * Sends each frame that comes out of a router back into it, until a deadline. Nothing is allocated
 * on the way round, so this is several times faster than a packet socket.
 */
#include <linux/ipv6.h>

#include "template.h"

#define AF_INET6 10

struct circuit {
	__u64 until; /* CLOCK_MONOTONIC */
	__u64 laps;
	__u64 retired; /* frames that were still going round at the deadline */
};

ARRAY(circuit, ARRAY, struct circuit, 1);
ARRAY(way_out, ARRAY, __u32, 1);

static __always_inline int send_on(void)
{
	__u32 only = 0, *ifindex = bpf_map_lookup_elem(&way_out, &only);

	return ifindex ? bpf_redirect(*ifindex, 0) : XDP_ABORTED;
}

SEC("xdp")
int send_round(struct xdp_md *ctx)
{
	__u32 only = 0;
	struct circuit *state = bpf_map_lookup_elem(&circuit, &only);

	if (!state)
		return XDP_ABORTED;
	if (bpf_ktime_get_coarse_ns() > state->until) {
		state->retired++;
		return XDP_DROP;
	}
	state->laps++;
	return restore(ctx) ? send_on() : XDP_ABORTED;
}

/* The ceiling: the least that a router can do. */
SEC("xdp")
int redirect_only(struct xdp_md *ctx)
{
	return send_on();
}

/* And the least that one can do which follows the kernel's routes. */
SEC("xdp")
int route_only(struct xdp_md *ctx)
{
	struct ipv6hdr *ip6 = header_at(ctx, ETH_HLEN, struct ipv6hdr);
	struct bpf_fib_lookup route = { .family = AF_INET6, .ifindex = ctx->ingress_ifindex };

	if (!ip6)
		return XDP_ABORTED;
	route.tot_len = sizeof(*ip6) + bpf_ntohs(ip6->payload_len);
	__builtin_memcpy(route.ipv6_src, &ip6->saddr, sizeof(route.ipv6_src));
	__builtin_memcpy(route.ipv6_dst, &ip6->daddr, sizeof(route.ipv6_dst));
	if (bpf_fib_lookup(ctx, &route, sizeof(route), 0))
		return XDP_ABORTED;
	return bpf_redirect(route.ifindex, 0);
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
