/* SPDX-License-Identifier: BSD-3-Clause */
/* How a frame is measured and resized in TC. hook_xdp.h offers the same for XDP. */
#pragma once

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

typedef struct __sk_buff hook_t;

#define GSO_HEADERS 128 /* GRO has made all headers linear; copying more would cost bulk flows */

#define VERDICT_PASS TC_ACT_UNSPEC /* on to the next program, then to the stack */
#define VERDICT_DROP TC_ACT_SHOT
#define VERDICT_REDIRECT TC_ACT_REDIRECT

#define IS_TC true

#define load_bytes bpf_skb_load_bytes
#define store_bytes(ctx, offset, from, length) bpf_skb_store_bytes(ctx, offset, from, length, 0)

/* The kernel knows whether the checksum is still to be made, and then leaves it alone. */
static __always_inline void patch_checksum(hook_t *ctx, __u32 offset, __u16 *check,
					   __u16 difference)
{
	bpf_l4_csum_replace(ctx, offset, 0, difference, BPF_F_MARK_MANGLED_0);
}

static __always_inline __u32 frame_length(hook_t *ctx)
{
	return ctx->len;
}

/* Not 0 for a GSO buffer: the payload of each packet that it stands for. */
static __always_inline __u32 segment_size(hook_t *ctx)
{
	return ctx->gso_size;
}

/* Good enough for drops. It is 0 for a buffer from a virtual machine, so wire.h works it out. */
static __always_inline __u32 segment_count(hook_t *ctx)
{
	return ctx->gso_segs ?: 1;
}

static __always_inline bool is_in_one_piece(hook_t *ctx)
{
	return true;
}

/* Fails for a buffer that has been in a tunnel. */
static __always_inline bool cut_tail(hook_t *ctx, __u32 length)
{
	return !bpf_skb_change_tail(ctx, length, 0);
}

static __always_inline bool has_hidden_vlan(hook_t *ctx)
{
	return ctx->vlan_present && ctx->vlan_tci & VLAN_ID;
}

static __always_inline bool has_hidden_tag(hook_t *ctx)
{
	return ctx->vlan_present;
}

/* A bridge or a bond may have more addresses than one. */
static __always_inline bool is_addressed_to(hook_t *ctx, const __u8 *mac)
{
	return ctx->pkt_type == PACKET_HOST;
}

/* The outer tag has been moved into the buffer's metadata, and each pop moves the next there. */
static __always_inline bool remove_vlan_tags(hook_t *ctx, __u32 length)
{
	for (int i = 0; i <= MAX_PRIORITY_TAGS && ctx->vlan_present; i++)
		if (bpf_skb_vlan_pop(ctx))
			return false;
	return true;
}

/* Only the linear part of a buffer can be read in place, and headers may lie beyond it. */
static __always_inline void expose_headers(hook_t *ctx)
{
	__u32 most = ctx->gso_size ? GSO_HEADERS : MAX_HEADER_OFFSET;
	__u32 wanted = ctx->len < most ? ctx->len : most;

	if (frame_start(ctx) + wanted > frame_end(ctx))
		bpf_skb_pull_data(ctx, wanted);
}

/*
 * The kernel resizes IP buffers only. One that gets its labels here still passes for IP, so it can
 * be resized again, but it cannot be segmented. One that arrived with labels is Linux's to switch.
 */
static __always_inline bool grow_front(hook_t *ctx, __u32 length, __be16 protocol)
{
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO;

	if (protocol == MPLS)
		return !ctx->gso_size && !bpf_skb_adjust_room(ctx, length, BPF_ADJ_ROOM_MAC, 0);
	/* This sets the buffer's protocol and tunnel type. The kernel takes it once for a buffer. */
	if (ctx->protocol == IPV4 || ctx->gso_size)
		flags |= BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
	if (!bpf_skb_adjust_room(ctx, length, BPF_ADJ_ROOM_MAC, flags))
		return true;
	/* For one that has been in a tunnel: a change of protocol opens 20 octets of the room. */
	return ctx->protocol == IPV4 && !ctx->gso_size && !bpf_skb_change_proto(ctx, IPV6, 0) &&
	       !bpf_skb_adjust_room(ctx, length - 20, BPF_ADJ_ROOM_MAC, 0);
}

static __always_inline bool shrink_front(hook_t *ctx, __u32 length, __be16 protocol)
{
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO;

	if (protocol == IPV4)
		flags |= BPF_F_ADJ_ROOM_DECAP_L3_IPV4;
	return !bpf_skb_adjust_room(ctx, -(int)length, BPF_ADJ_ROOM_MAC, flags);
}
