/* SPDX-License-Identifier: BSD-3-Clause */
/* Alternate marking (RFC 9341), with two PSIDs as the colours: which period a packet belongs to. */
#pragma once

#include "lib/packet.h"

static __always_inline struct mark mark_sent_at(const struct marking *marking, __u64 now)
{
	__u64 period = now / marking->period;

	return (struct mark){ marking->periods, period, now - (period - 1) * marking->period };
}

static __always_inline struct mark mark_sent(const struct marking *marking)
{
	return mark_sent_at(marking, bpf_ktime_get_tai_ns());
}

/* The nearest period of the packet's colour, so the clocks may be half a period apart. */
static __always_inline struct mark mark_received_at(const struct marking *marking, bool is_odd,
						    __u64 now)
{
	__u64 period = (now - marking->period / 2) / marking->period;

	period += (period ^ is_odd) & 1;
	return (struct mark){ marking->periods, period, now - (period - 1) * marking->period };
}

static __always_inline void count_in_period(const struct mark *mark, __u32 packets, __u32 octets)
{
	struct marking_periods *periods;
	struct period *slot;

	if (!(periods = bpf_map_lookup_elem(&marking_periods, &mark->periods)))
		return;
	slot = &periods->slots[mark->period % PERIOD_SLOTS];
	if (slot->number != mark->period)
		*slot = (struct period){ .number = mark->period };
	slot->packets += packets;
	slot->octets += octets;
	slot->time_sum += packets * (mark->time >> TIME_SUM_SHIFT);
}
