/* SPDX-License-Identifier: BSD-3-Clause */
/* Turns whatever the dataplane has left of a frame back into the frame that is being measured. */
#pragma once

#define HOOK_XDP
#include "lib/packet.h"

struct template {
	__u32 length;
	struct variation {
		__u32 at;     /* the offset of 32 bits that change with each run */
		__u32 values; /* how many they take, from the frame's own upward */
		__u32 every;  /* runs after which they take the next; or 0, for one at random */
	} variations[2];
	__u8 frame[320];
};

ARRAY(template, ARRAY, struct template, 1);
VARIABLE(runs, __u32);

static __always_inline bool restore(struct xdp_md *ctx)
{
	__u32 only = 0;
	const struct template *wanted = bpf_map_lookup_elem(&template, &only);
	__u32 random;
	__u64 length;

	if (!wanted)
		return false;
	length = wanted->length;
	barrier_var(length);
	if (length < 1 || length > sizeof(wanted->frame) ||
	    bpf_xdp_adjust_head(ctx, frame_length(ctx) - length) ||
	    store_bytes(ctx, 0, (void *)wanted->frame, length))
		return false;
	random = wanted->variations[0].values ? bpf_get_prandom_u32() : 0;
	for (int i = 0; i < 2 && wanted->variations[i].values; i++) {
		__be32 *word = header_at(ctx, wanted->variations[i].at, __be32);
		__u32 every = wanted->variations[i].every;

		if (word)
			*word = bpf_htonl(bpf_ntohl(*word) +
					  (every ? runs / every : random) % wanted->variations[i].values);
	}
	if (wanted->variations[0].every)
		runs++;
	return true;
}
