/* SPDX-License-Identifier: BSD-3-Clause */
/* Works out the next segment, plain or compressed (RFC 9800), without touching the packet. */
#pragma once

#include "srv6/srh.h"

/* How far along its segment list a packet is. */
struct position {
	struct address destination;
	__u8 segments_left;
};

enum progress {
	ARRIVED,      /* there is no next segment: this node is the egress */
	ADVANCED,     /* the position is now the next segment's */
	PENULTIMATE,  /* likewise, and the SRH has no more to give */
	INCONSISTENT, /* Segments Left points outside the segments */
};

/* BPF has no 128-bit shifts. */
struct bits {
	__u64 high, low;
};

static __always_inline struct bits bits_of(const struct address *address)
{
	return (struct bits){ bpf_be64_to_cpu(address->halves[0]),
			      bpf_be64_to_cpu(address->halves[1]) };
}

static __always_inline struct bits shift_left(struct bits value, __u32 count)
{
	if (count >= 64)
		return (struct bits){ count < 128 ? value.low << (count - 64) : 0, 0 };
	return (struct bits){ value.high << count | value.low >> 1 >> (63 - count),
			      value.low << count };
}

static __always_inline struct bits shift_right(struct bits value, __u32 count)
{
	if (count >= 64)
		return (struct bits){ 0, count < 128 ? value.high >> (count - 64) : 0 };
	return (struct bits){ value.high >> count,
			      value.low >> count | value.high << 1 << (63 - count) };
}

/* Replace `length` bits of `address`, from bit `start` on, with the first bits of `field`. */
static __always_inline void splice(struct address *address, __u32 start, __u32 length,
				   struct bits field)
{
	struct bits mask = shift_right(shift_left((struct bits){ ~0ULL, ~0ULL }, 128 - length), start);
	struct bits old = bits_of(address), new = shift_right(field, start);

	address->halves[0] = bpf_cpu_to_be64((old.high & ~mask.high) | (new.high & mask.high));
	address->halves[1] = bpf_cpu_to_be64((old.low & ~mask.low) | (new.low & mask.low));
}

/* RFC 8986, section 4.1. */
static __always_inline enum progress next_entry(hook_t *ctx, const struct chain *chain,
						struct position *at)
{
	const struct address *next;

	if (!at->segments_left)
		return ARRIVED;
	next = srh_entry(ctx, chain, --at->segments_left);
	if (!next)
		return INCONSISTENT;
	at->destination = *next;
	return at->segments_left ? ADVANCED : PENULTIMATE;
}

/* RFC 9800, section 4.1.1: move the argument up behind the block. False if there is none. */
__noinline int shift_csids(const struct local_sid *sid, struct position *at)
{
	struct bits argument;

	if (!sid || !at)
		return false;
	argument = shift_left(bits_of(&at->destination), sid->block_length + sid->csid_length);
	if (!argument.high && !argument.low)
		return false;
	splice(&at->destination, sid->block_length, 128 - sid->block_length, argument);
	return true;
}

/* The CSID at `index` of a packed container, or 0. */
static __always_inline __u32 packed_csid(hook_t *ctx, const struct chain *chain, __u8 entry,
					 __u32 index, __u32 length)
{
	__be32 *word = header_at(ctx, entry_at(chain, entry) + index * length / 32 * 4, __be32);

	return word ? bpf_ntohl(*word) << index * length % 32 >> (32 - length) : 0;
}

/* RFC 9800, section 4.2.1. `entries` is the number of the SRH's entries that are segments. */
__noinline enum progress replace_csid(hook_t *ctx, const struct chain *chain,
				      const struct local_sid *sid, struct position *at,
				      __u32 entries)
{
	__u32 length, last_index, index, csid;
	__u8 *index_bits;

	if (!chain || !sid || !at)
		return INCONSISTENT;
	length = sid->csid_length == 16 ? 16 : 32;
	last_index = length == 16 ? 7 : 3;
	index_bits = (__u8 *)&at->destination + 15;
	index = *index_bits & last_index;
	if (!chain->srh_at || (!index && !at->segments_left))
		return ARRIVED;
	if (index && at->segments_left >= entries)
		return INCONSISTENT;
	if (!index)
		at->segments_left--;
	index = (index - 1) & last_index;
	csid = packed_csid(ctx, chain, at->segments_left, index, length);
	if (!csid && index != last_index)
		return next_entry(ctx, chain, at); /* the sequence ends inside this container */

	splice(&at->destination, sid->block_length, length,
	       (struct bits){ (__u64)csid << (64 - length), 0 });
	*index_bits = (*index_bits & ~last_index) | index;
	if (at->segments_left || (index && packed_csid(ctx, chain, 0, index - 1, length)))
		return ADVANCED;
	return PENULTIMATE;
}

static __always_inline bool must_be_last(const struct local_sid *sid)
{
	return sid->behavior == BEHAVIOR_END_DT4 || sid->behavior == BEHAVIOR_END_DT6 ||
	       sid->behavior == BEHAVIOR_END_DT46;
}

static __always_inline enum progress next_segment(hook_t *ctx, const struct chain *chain,
						  const struct local_sid *sid, struct position *at,
						  __u32 entries)
{
	if (chain->srh_at && (!is_consistent(&chain->srh) || at->segments_left > entries))
		return INCONSISTENT;
	if (sid->flavors & FLAVOR_NEXT_CSID && shift_csids(sid, at))
		return ADVANCED;
	if (sid->flavors & FLAVOR_REPLACE_CSID && !must_be_last(sid))
		return replace_csid(ctx, chain, sid, at, entries);
	return next_entry(ctx, chain, at);
}
