// SPDX-License-Identifier: BSD-3-Clause
/* The TC entry points. */
#include "pipeline.h"

SEC("tc")
int psid_slow_path(struct __sk_buff *ctx)
{
	struct packet pkt = {};

	expose_headers(ctx);
	return run(ctx, &pkt, take_over(ctx, &pkt));
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
