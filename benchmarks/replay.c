// SPDX-License-Identifier: BSD-3-Clause
/*
 * Runs the XDP pipeline on one frame again and again. The kernel's test runner does not restore a
 * frame between runs, so these programs do; `restore_only` measures what that costs.
 */
#define HOOK_XDP
#include "../agent/psid_agent/dataplane/bpf/pipeline.h"

struct template {
	__u32 length;
	__u32 vary_at;  /* the offset of 32 bits that change with each run */
	__u32 variants; /* how many values they take */
	__u8 frame[320];
};

ARRAY(template, ARRAY, struct template, 1);

static __always_inline bool restore(struct xdp_md *ctx)
{
	__u32 only = 0;
	const struct template *wanted = bpf_map_lookup_elem(&template, &only);
	__be32 *varying;
	__u64 length;

	if (!wanted)
		return false;
	length = wanted->length;
	barrier_var(length);
	if (length < 1 || length > sizeof(wanted->frame) ||
	    bpf_xdp_adjust_head(ctx, frame_length(ctx) - length) ||
	    store_bytes(ctx, 0, (void *)wanted->frame, length))
		return false;
	varying = header_at(ctx, wanted->vary_at, __be32);
	if (varying && wanted->variants)
		*varying = bpf_htonl(1 + bpf_get_prandom_u32() % wanted->variants);
	return true;
}

SEC("xdp")
int restore_only(struct xdp_md *ctx)
{
	return restore(ctx) ? XDP_REDIRECT : XDP_ABORTED;
}

SEC("xdp")
int replay(struct xdp_md *ctx)
{
	struct packet pkt;

	return restore(ctx) ? run(ctx, &pkt, receive(ctx, &pkt)) : XDP_ABORTED;
}

ARRAY(absorbed, ARRAY, __u64, 1);

SEC("xdp")
int absorb(struct xdp_md *ctx)
{
	__u32 only = 0;
	__u64 *count = bpf_map_lookup_elem(&absorbed, &only);

	if (count)
		++*count;
	return XDP_DROP;
}

/* The ceiling: the least that any program that forwards can do. */
ARRAY(way_out, ARRAY, __u32, 1);

SEC("xdp")
int redirect_only(struct xdp_md *ctx)
{
	__u32 only = 0, *ifindex = bpf_map_lookup_elem(&way_out, &only);

	return ifindex ? bpf_redirect(*ifindex, 0) : XDP_ABORTED;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
