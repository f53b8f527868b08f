// SPDX-License-Identifier: BSD-3-Clause
/* Entry points to the dataplane's state machines, with the clock as an input. Never attached. */
#include "protection/marking.h"
#include "protection/elimination.h"
#include "stamp/sessions.h"

/* Each program is run on an Ethernet header, a reading of the clock, and a struct. */
#define INPUT(ctx, clock, input)                             \
	if (load_bytes(ctx, ETH_HLEN, &clock, sizeof(clock)) || \
	    load_bytes(ctx, ETH_HLEN + sizeof(clock), &input, sizeof(input))) \
		return -1

/* Returns the nanoseconds until the deadline that this probe sets, or 0. */
SEC("tc")
int send_probe(struct __sk_buff *ctx)
{
	struct session session;
	__be32 sequence;
	__u64 offset;
	__u32 ssid;

	INPUT(ctx, offset, ssid);
	if (!find_session(ssid, &session))
		return -1;
	return book_probe(ssid, &session, offset, &sequence);
}

SEC("tc")
int pass_deadline(struct __sk_buff *ctx)
{
	__u64 unused;
	__u32 ssid;

	INPUT(ctx, unused, ssid);
	book_deadline(ssid);
	return 0;
}

SEC("tc")
int receive_reply(struct __sk_buff *ctx)
{
	struct reply reply;
	__u64 offset;

	INPUT(ctx, offset, reply);
	return book_reply(&reply, offset);
}

/* Returns whether the packet gets the alternate PSID. */
SEC("tc")
int send_marked(struct __sk_buff *ctx)
{
	struct marking marking;
	struct mark mark;
	__u64 now;

	INPUT(ctx, now, marking);
	mark = mark_sent_at(&marking, now);
	count_in_period(&mark, 1, 100);
	return mark.period & 1;
}

SEC("tc")
int receive_marked(struct __sk_buff *ctx)
{
	struct membership membership;
	struct mark mark;
	__u64 now;

	INPUT(ctx, now, membership);
	mark = mark_received_at(&membership.marking, membership.is_alternate, now);
	count_in_period(&mark, 1, 100);
	return 0;
}

/* Returns whether the copy is forwarded. */
SEC("tc")
int receive_copy(struct __sk_buff *ctx)
{
	struct membership membership;
	__u64 now;

	INPUT(ctx, now, membership);
	return selects(&membership, 1, now);
}

SEC("tc")
int receive_numbered(struct __sk_buff *ctx)
{
	struct {
		struct membership membership;
		__u64 number;
	} copy;
	__u64 now;

	INPUT(ctx, now, copy);
	return passes(&copy.membership, copy.number, now);
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
