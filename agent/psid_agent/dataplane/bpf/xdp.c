// SPDX-License-Identifier: BSD-3-Clause
/* The XDP entry points. */
#define HOOK_XDP
#include "lib/pipeline.h"

SEC("xdp.frags")
int psid_xdp(struct xdp_md *ctx)
{
	struct packet pkt;

	return run(ctx, &pkt, receive(ctx, &pkt));
}

/* At both ends of the slow path, ahead of TC. Without an XDP program, they would take no XDP frames. */
SEC("xdp.frags")
int psid_handover(struct xdp_md *ctx)
{
	const struct handover *handover = header_at(ctx, 0, struct handover);
	bool is_copy = handover && handover->step == STEP_COPIED;
	struct packet pkt = {};

	if (!is_copy && ctx->ingress_ifindex == settings.slow_path)
		return XDP_PASS;
	if (is_copy || (handover && handover->step == STEP_DISPATCH))
		return run(ctx, &pkt, is_copy ? send_copy(ctx, &pkt, take_copy(ctx, &pkt)) : take_over(ctx, &pkt));
	trim_handed_over(ctx);
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
