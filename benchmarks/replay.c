// SPDX-License-Identifier: BSD-3-Clause
/*
 * Runs the XDP pipeline on one frame again and again. The kernel's test runner does not restore a
 * frame between runs, so these programs do; `restore_only` measures what that costs.
 */
#include "template.h"
#include "lib/pipeline.h"

SEC("xdp.frags")
int restore_only(struct xdp_md *ctx)
{
	return restore(ctx) ? XDP_REDIRECT : XDP_ABORTED;
}

SEC("xdp.frags")
int replay(struct xdp_md *ctx)
{
	struct packet pkt;

	return restore(ctx) ? run(ctx, &pkt, receive(ctx, &pkt)) : XDP_ABORTED;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
