/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * Puts the fragments of an outer packet together again (RFC 8200, section 4.5), in the slow path.
 * Linux reassembles only for its own sockets and tunnels, and has no way to hand the result back.
 */
#pragma once
#ifndef HOOK_XDP

#include "lib/fragments.h"

#define REASSEMBLY_SLOTS 256
#define SLOTS_PER_SET 8 /* a packet may take any slot of its set, whose first slot has the lock */
#define MAX_REASSEMBLED 9728          /* a jumbo frame, and the longest SRH */
#define MAX_PIECES 16
#define MAX_GROWTH 4095 /* in one call of bpf_skb_adjust_room */
#define LOCK_ATTEMPTS 512

struct reassembly {
	struct bpf_timer timer;
	struct address source, destination;
	__u64 started_at;
	__be32 id;
	__u32 is_busy; /* a spin lock would forbid the calls that copy */
	__u32 kept;    /* the length of the headers before the Fragment header */
	__u32 length;  /* of the rest, once the last fragment has come */
	__u32 received;
	__u32 count;
	struct piece {
		__u16 start, end;
	} pieces[MAX_PIECES];
	__u8 next_header;
	bool is_congested; /* some fragment was marked so (RFC 3168, section 5.3) */
	__u8 bytes[2 * MAX_REASSEMBLED]; /* so that the verifier can see that every piece fits */
};

ARRAY(reassemblies, ARRAY, struct reassembly, REASSEMBLY_SLOTS);

static __always_inline void abandon(struct reassembly *slot)
{
	struct counters *counters = bpf_map_lookup_elem(&srv6_reasons, &(__u32){ REASON_FRAGMENTED });

	if (counters)
		counters->packets += slot->count;
	slot->count = 0;
}

static __always_inline struct reassembly *slot_at(__u32 index)
{
	return bpf_map_lookup_elem(&reassemblies, &index);
}

static int on_reassembly_timeout(void *map, __u32 *key, struct reassembly *slot)
{
	struct reassembly *first = slot_at(*key - *key % SLOTS_PER_SET);

	if (first && !__sync_lock_test_and_set(&first->is_busy, true)) {
		abandon(slot);
		__sync_lock_test_and_set(&first->is_busy, false);
	}
	return 0;
}

static __always_inline bool is_for(const struct reassembly *slot, const struct ip *ip, __be32 id)
{
	return slot->count && slot->id == id && is_same(&slot->source, &ip->source) &&
	       is_same(&slot->destination, &ip->destination);
}

/* 0 for the slot that has this packet, then come the free ones, and then the others by their age. */
__noinline __u64 rank_slot(__u32 index, const struct ip *ip, __be32 id)
{
	const struct reassembly *slot = slot_at(index);

	if (!slot || !ip || is_for(slot, ip, id))
		return 0;
	return slot->count ? slot->started_at : 1;
}

__noinline __u32 choose_slot(__u32 first, const struct ip *ip, __be32 id)
{
	__u64 least = ~0ULL, rank;
	__u32 chosen = first;

	for (__u32 i = 0; i < SLOTS_PER_SET; i++)
		if ((rank = rank_slot(first + i, ip, id)) < least) {
			least = rank;
			chosen = first + i;
		}
	return chosen;
}

__noinline int has_piece(__u32 index, __u32 start, __u32 end)
{
	const struct reassembly *slot = slot_at(index);

	for (__u32 i = 0; slot && i < MAX_PIECES && i < slot->count; i++)
		if (slot->pieces[i].start == start && slot->pieces[i].end == end)
			return true;
	return false;
}

/* Whether there is room for this piece. Overlaps spoil the whole packet (RFC 5722). */
__noinline int note_piece(__u32 index, __u32 start, __u32 end, bool is_last)
{
	struct reassembly *slot = slot_at(index);
	__u64 count;

	if (!slot || (slot->length && (is_last || end > slot->length)))
		return false;
	for (__u32 i = 0; i < MAX_PIECES && i < slot->count; i++)
		if (slot->pieces[i].end > (is_last ? start : 0xffff) ||
		    (slot->pieces[i].start < end && start < slot->pieces[i].end))
			return false;
	count = slot->count;
	if (count >= MAX_PIECES)
		return false;
	slot->pieces[count] = (struct piece){ start, end };
	slot->count++;
	slot->received += end - start;
	if (is_last)
		slot->length = end;
	return true;
}

/* Turn this fragment into the whole packet. `link_at` is the field that names the Fragment header. */
static __always_inline bool restore_whole(hook_t *ctx, struct reassembly *slot, __u32 link_at)
{
	__u64 length = bounded(slot->kept + slot->length, MAX_REASSEMBLED);
	__u64 kept = bounded(slot->kept, MAX_REASSEMBLED);
	__be16 payload_length = bpf_htons(length - sizeof(struct ipv6hdr));

	if (!kept || !length || load_bytes(ctx, ETH_HLEN, slot->bytes, kept))
		return false;
	for (int i = 0; i < 3 && ctx->len < ETH_HLEN + length; i++) {
		__u32 missing = ETH_HLEN + length - ctx->len;

		if (bpf_skb_adjust_room(ctx, missing < MAX_GROWTH ? missing : MAX_GROWTH, BPF_ADJ_ROOM_MAC, 0))
			return false;
	}
	return !store_bytes(ctx, ETH_HLEN, slot->bytes, length) &&
	       !store_bytes(ctx, link_at, &slot->next_header, 1) &&
	       !store_bytes(ctx, ETH_HLEN + offsetof(struct ipv6hdr, payload_len), &payload_length, 2);
}

/* Call with the set held. */
STEP take_fragment(hook_t *ctx, struct packet *pkt, const struct chain *chain, __u32 first)
{
	struct fragment_header header;
	struct reassembly *slot;
	__u32 index;
	__u64 start, length, at;
	struct ip ip;

	if (!pkt || !chain || !parse_ip(ctx, ETH_HLEN, IPV6, &ip) ||
	    load_bytes(ctx, chain->payload_at, &header, sizeof(header)))
		return drop(ctx, pkt, REASON_MALFORMED);
	index = choose_slot(first, &ip, header.id);
	if (!(slot = slot_at(index)))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	if (!is_for(slot, &ip, header.id) || slot->kept != chain->payload_at - ETH_HLEN) {
		abandon(slot);
		slot->started_at = bpf_ktime_get_ns();
		slot->is_congested = false;
		slot->source = ip.source;
		slot->destination = ip.destination;
		slot->id = header.id;
		slot->kept = chain->payload_at - ETH_HLEN;
		slot->length = slot->received = 0;
		bpf_timer_init(&slot->timer, &reassemblies, CLOCK_MONOTONIC);
		bpf_timer_set_callback(&slot->timer, on_reassembly_timeout);
		bpf_timer_start(&slot->timer, MAX_REASSEMBLY_SECONDS * 1000000000ULL, 0);
	}
	if (has_piece(index, bpf_ntohs(header.offset) & ~7,
		      (bpf_ntohs(header.offset) & ~7) + chain->end - chain->payload_at - sizeof(header)))
		return drop(ctx, pkt, REASON_FRAGMENTED); /* a duplicate spoils nothing (RFC 8200, 4.5) */
	slot->is_congested |= (ip.traffic_class & ECN_CE) == ECN_CE;

	start = bpf_ntohs(header.offset) & ~7;
	length = bounded(chain->end - chain->payload_at - sizeof(header), MAX_REASSEMBLED);
	at = slot->kept + start;
	barrier_var(at);
	if (!length || at > MAX_REASSEMBLED ||
	    load_bytes(ctx, chain->payload_at + sizeof(header), slot->bytes + at, length) ||
	    !note_piece(index, start, start + length, !(header.offset & bpf_htons(1)))) {
		abandon(slot);
		return drop(ctx, pkt, REASON_FRAGMENTED);
	}
	if (!start)
		slot->next_header = header.next_header;
	if (slot->received != slot->length)
		return STEP_DROP;
	if (!restore_whole(ctx, slot, chain->srh_at ?: chain->link_at)) {
		abandon(slot);
		return STEP_DROP;
	}
	slot->count = 0;
	pkt->flags |= CLAIMED;
	expose_headers(ctx);
	if (slot->is_congested)
		set_ecn(ctx, ETH_HLEN, 6, ECN_CE);
	return STEP_DISPATCH;
}

STEP reassemble(hook_t *ctx, struct packet *pkt)
{
	struct fragment_header *header;
	struct reassembly *slot;
	struct chain chain = {};
	enum step next;
	__u32 index;

	if (!pkt || !parse_chain(ctx, pkt, &chain) || (chain.srh_at && srh_end(&chain) != chain.payload_at))
		return drop(ctx, pkt, REASON_FRAGMENTED);
	header = header_at(ctx, chain.payload_at, struct fragment_header);
	if (!header)
		return drop(ctx, pkt, REASON_MALFORMED);
	index = mix(mix(0, header->id), 0) % (REASSEMBLY_SLOTS / SLOTS_PER_SET) * SLOTS_PER_SET;
	slot = slot_at(index);
	for (int i = 0; slot && i < LOCK_ATTEMPTS; i++) {
		if (__sync_lock_test_and_set(&slot->is_busy, true))
			continue;
		next = take_fragment(ctx, pkt, &chain, index);
		__sync_lock_test_and_set(&slot->is_busy, false);
		return next;
	}
	return drop(ctx, pkt, REASON_FRAGMENTED);
}

#endif
