// SPDX-License-Identifier: BSD-3-Clause
/* The XDP entry points. */
#define HOOK_XDP
#include "pipeline.h"

SEC("xdp.frags")
int psid_xdp(struct xdp_md *ctx)
{
	struct packet pkt;

	return run(ctx, &pkt, receive(ctx, &pkt));
}

/* A veth takes frames from XDP only while its peer runs an XDP program. This is the slow path's. */
SEC("xdp.frags")
int psid_pass(struct xdp_md *ctx)
{
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
