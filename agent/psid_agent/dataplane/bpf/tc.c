// SPDX-License-Identifier: BSD-3-Clause
/* The TC entry points. */
#include "pipeline.h"

SEC("tc")
int psid_tc(struct __sk_buff *ctx)
{
	struct packet pkt;

	expose_headers(ctx);
	return run(ctx, &pkt, receive(ctx, &pkt));
}

/* On the way out of an edge interface, for what the kernel itself forwards or sends. */
SEC("tc")
int psid_edge(struct __sk_buff *ctx)
{
	struct packet pkt = {};

	expose_headers(ctx);
	if (!parse_ethernet(ctx, &pkt) || !leaks(ctx, &pkt))
		return VERDICT_PASS;
	count_reason(ctx, &pkt, REASON_EDGE_EGRESS);
	return VERDICT_DROP;
}

SEC("tc")
int psid_slow_path(struct __sk_buff *ctx)
{
	struct packet pkt = {};

	expose_headers(ctx);
	return run(ctx, &pkt, take_over(ctx, &pkt));
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
