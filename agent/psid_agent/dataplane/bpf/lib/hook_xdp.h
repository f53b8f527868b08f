/* SPDX-License-Identifier: BSD-3-Clause */
/* How a frame is measured and resized in XDP. hook_tc.h offers the same for TC. */
#pragma once

typedef struct xdp_md hook_t;

#define VERDICT_PASS XDP_PASS
#define VERDICT_DROP XDP_DROP
#define VERDICT_REDIRECT XDP_REDIRECT

#define IS_TC false

#define load_bytes bpf_xdp_load_bytes
#define store_bytes bpf_xdp_store_bytes

/* Add `difference` to the UDP checksum `check`, at `offset`, unless that is 0 for "none". */
static __always_inline void patch_checksum(hook_t *ctx, __u32 offset, __u16 *check,
					   __u16 difference)
{
	__u32 sum = (__u16)~*check + difference;

	if (*check)
		*check = (__u16)~(sum + (sum >> 16)) ?: 0xffff;
}

static __always_inline __u32 frame_length(hook_t *ctx)
{
	return bpf_xdp_get_buff_len(ctx);
}

/* XDP runs before GRO, so a frame is always one packet. */
static __always_inline __u32 segment_size(hook_t *ctx)
{
	return 0;
}

static __always_inline __u32 segment_count(hook_t *ctx)
{
	return 1;
}

static __always_inline bool is_in_one_piece(hook_t *ctx)
{
	return frame_length(ctx) == (__u64)(frame_end(ctx) - frame_start(ctx));
}

static __always_inline bool cut_tail(hook_t *ctx, __u32 length)
{
	return !bpf_xdp_adjust_tail(ctx, length - frame_length(ctx));
}

/* XDP cannot see a tag that the card has stripped, so a port that has VLAN devices is left to TC. */
static __always_inline bool has_hidden_vlan(hook_t *ctx)
{
	return false;
}

static __always_inline bool has_hidden_tag(hook_t *ctx)
{
	return false;
}

static __always_inline bool is_addressed_to(hook_t *ctx, const __u8 *mac)
{
	const __u8 *destination = frame_start(ctx);

	return (void *)destination + ETH_HLEN <= frame_end(ctx) && *(__u32 *)destination == *(__u32 *)mac &&
	       *(__u16 *)&destination[4] == *(__u16 *)&mac[4];
}

/* Move the start of the frame by `delta` bytes, and the MAC addresses with it. */
static __always_inline bool move_front(hook_t *ctx, int delta)
{
	struct macs saved, *macs = frame_start(ctx);

	if ((void *)(macs + 1) > frame_end(ctx))
		return false;
	saved = *macs;
	if (bpf_xdp_adjust_head(ctx, delta))
		return false;
	macs = frame_start(ctx);
	if ((void *)(macs + 1) > frame_end(ctx))
		return false;
	*macs = saved;
	return true;
}

static __always_inline bool remove_vlan_tags(hook_t *ctx, __u32 length)
{
	return !length || move_front(ctx, length);
}

/* Fails when the driver's headroom, 216 bytes at best, is used up. */
static __always_inline bool grow_front(hook_t *ctx, __u32 length, __be16 protocol)
{
	return move_front(ctx, -(int)length);
}

static __always_inline bool shrink_front(hook_t *ctx, __u32 length, __be16 protocol)
{
	return move_front(ctx, length);
}
