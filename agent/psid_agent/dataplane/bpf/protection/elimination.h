/* SPDX-License-Identifier: BSD-3-Clause */
/* The egress of lossless 1+1 protection: of the copies that have one number, the first passes. */
#pragma once

#include "protection/selector.h"

#define NUMBER_MASK 0x0fffffff /* all that a control word has room for */
#define NUMBERS_PER_WORD 32
#define WINDOW_REACH ((WINDOW_CHUNKS * CHUNK_WORDS - 1) * NUMBERS_PER_WORD)
#define FORGET_NANOSECONDS 2000000000LL /* no copy comes this late, and any headend may have restarted */

/* How far `number` is ahead of `other`, also across a wrap. */
static __always_inline __s32 distance(__u32 number, __u32 other)
{
	return (__s32)((number - other) << 4) >> 4;
}

static __always_inline bool is_near(__u32 number, __u32 other)
{
	return distance(number, other) > -WINDOW_REACH && distance(number, other) < WINDOW_REACH;
}

/*
 * A member that is very late has numbers far from the window too, but they follow one another.
 * One that was in the window and now leaps tells of a new headend, or of an outage of all members.
 */
static __always_inline bool leaps(const struct window *window, const struct copies *member, __u32 number)
{
	return member->last && is_near(member->last, window->head) && !is_near(number, member->last) &&
	       !is_near(number, window->head);
}

/* Call with the lock held. No word is ever cleared: each says which numbers its bits stand for. */
static __always_inline bool is_new(struct window *window, struct copies *member, struct seen *word,
				   __u32 number, __u64 now)
{
	bool is_stale = !window->passed_at || (__s64)(now - window->passed_at) > FORGET_NANOSECONDS;
	__u32 bit = 1U << number % NUMBERS_PER_WORD, tag;

	if (is_stale || leaps(window, member, number)) {
		window->generation++;
		window->head = number;
		window->floor = is_stale ? 0 : number; /* what lies before a leap may have passed */
	}
	member->last = number;
	if (window->floor && !is_near(window->head, window->floor))
		window->floor = 0;
	if (!is_near(number, window->head) || (window->floor && distance(number, window->floor) < 0)) {
		member->outside++;
		return false;
	}
	tag = window->generation << 23 | number / NUMBERS_PER_WORD;
	if (word->tag != tag)
		*word = (struct seen){ .tag = tag };
	if (word->bits & bit) {
		member->duplicate++;
		return false;
	}
	word->bits |= bit;
	member->first++;
	window->passed_at = now;
	if (distance(number, window->head) > 0)
		window->head = number;
	return true;
}

/* Let the selector see that the member is alive, and find out whether an operator has shut it out. */
RARE int consult_selector(const struct membership *membership, struct copies *member, __u64 now)
{
	const struct selector *selector;

	if (!membership || !member || !(selector = bpf_map_lookup_elem(&selectors, &membership->selector)))
		return 0;
	member->is_shut_out = !selects(membership, 0, now) && is_held(selector);
	member->consulted_at = now;
	return 0;
}

/* Count a member's copy, and say whether it passes. `now` is coarse: the selector is asked once a tick. */
static __always_inline bool passes(const struct membership *membership, __u32 number, __u64 now)
{
	__u32 index = number / NUMBERS_PER_WORD % (WINDOW_CHUNKS * CHUNK_WORDS);
	struct window *window = bpf_map_lookup_elem(&windows, &membership->selector);
	struct window_chunk *chunk =
		bpf_map_lookup_elem(&window_chunks, &(__u64){ membership->selector ^ index / CHUNK_WORDS });
	struct copies *member;
	bool is_first;

	if (!window || !chunk)
		return false;
	member = &window->members[membership->member % MAX_MEMBERS];
	if (member->consulted_at != now)
		consult_selector(membership, member, now);
	bpf_spin_lock(&window->lock);
	member->duplicate += member->is_shut_out;
	is_first = !member->is_shut_out && is_new(window, member, &chunk->words[index % CHUNK_WORDS], number, now);
	bpf_spin_unlock(&window->lock);
	return is_first;
}
