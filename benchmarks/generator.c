// SPDX-License-Identifier: BSD-3-Clause
/*
 * Sends each frame that comes out of a router back into it, until a deadline. Nothing is allocated
 * on the way round, so this is several times faster than a packet socket.
 */
#include "template.h"

#define SPARE_COPY 0x99 /* ends the MAC address of what must not go round as well */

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
	const struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);

	if (!state || !eth)
		return XDP_ABORTED;
	if (eth->h_dest[5] == SPARE_COPY)
		return XDP_DROP;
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

char LICENSE[] SEC("license") = "Dual BSD/GPL";
