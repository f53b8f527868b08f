/* SPDX-License-Identifier: BSD-3-Clause */
/* How a frame is measured and resized in TC. hook_xdp.h offers the same for XDP. */
#pragma once

#include <linux/pkt_cls.h>

typedef struct __sk_buff hook_t;

#define VERDICT_PASS TC_ACT_UNSPEC /* on to the next program, then to the stack */
#define VERDICT_DROP TC_ACT_SHOT
#define VERDICT_REDIRECT TC_ACT_REDIRECT

#define store_bytes(ctx, offset, from, length) bpf_skb_store_bytes(ctx, offset, from, length, 0)

static __always_inline __u32 frame_length(hook_t *ctx)
{
	return ctx->len;
}

/* Only the linear part of a buffer can be read in place, and headers may lie beyond it. */
static __always_inline void expose_headers(hook_t *ctx)
{
	__u32 wanted = ctx->len < MAX_HEADER_OFFSET ? ctx->len : MAX_HEADER_OFFSET;

	if (frame_start(ctx) + wanted > frame_end(ctx))
		bpf_skb_pull_data(ctx, wanted);
}

static __always_inline bool grow_front(hook_t *ctx, __u32 length)
{
	/* The flag sets the buffer's protocol, but the kernel takes it only once for each buffer. */
	__u64 flags = ctx->protocol == IPV4 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 : 0;

	return !bpf_skb_adjust_room(ctx, length, BPF_ADJ_ROOM_MAC, flags);
}

static __always_inline bool shrink_front(hook_t *ctx, __u32 length, __be16 protocol)
{
	__u64 flags = protocol == IPV4 ? BPF_F_ADJ_ROOM_DECAP_L3_IPV4 : 0;

	return !bpf_skb_adjust_room(ctx, -(int)length, BPF_ADJ_ROOM_MAC, flags);
}
