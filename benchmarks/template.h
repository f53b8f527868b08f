/* SPDX-License-Identifier: BSD-3-Clause */
/* Turns whatever the dataplane has left of a frame back into the frame that is being measured. */
#pragma once

#define HOOK_XDP
#include "lib/packet.h"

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
