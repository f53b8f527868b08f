// SPDX-License-Identifier: BSD-3-Clause
/* One direction of a lab's cable, at the ingress of the port where it begins. */
#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_helpers.h>

#define LONGEST_FRAME 2048

/* cable.py packs this. */
struct impairments {
	__u64 delay;      /* nanoseconds */
	__u32 pattern;    /* a frame with these four bytes in it is dropped, */
	__u32 drop_until; /* until `dropped` has reached this */
	__u32 spared;     /* but for this share of 2^32, at random */
	__u32 out;        /* ifindex */
	__u32 is_cut;
};

/* delay_line.py unpacks this. */
struct delayed_frame {
	__u64 due; /* CLOCK_MONOTONIC */
	__u32 length;
	__u8 bytes[LONGEST_FRAME];
};

/* Each has one writer, so that no update overwrites another's. */
#define CELL(name, value_type)                    \
	struct {                                  \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(max_entries, 1);           \
		__type(key, __u32);               \
		__type(value, value_type);        \
	} name SEC(".maps")

CELL(impairments, struct impairments);
CELL(dropped, __u32);
CELL(delayed, __u32);  /* frames given to the delay line */
CELL(released, __u32); /* and those that it has sent on */

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 23);
} delay_line SEC(".maps");

static __always_inline void *cell(void *map)
{
	__u32 only = 0;

	return bpf_map_lookup_elem(map, &only);
}

static __always_inline bool contains(struct __sk_buff *ctx, __u32 pattern)
{
	__u32 word;

	for (__u32 at = 0; at < LONGEST_FRAME && !bpf_skb_load_bytes(ctx, at, &word, 4); at++)
		if (word == pattern)
			return true;
	return false;
}

static __always_inline bool drops(struct __sk_buff *ctx, const struct impairments *wanted)
{
	__u32 *count = cell(&dropped);

	if (!count || *count >= wanted->drop_until || !contains(ctx, wanted->pattern) ||
	    bpf_get_prandom_u32() < wanted->spared)
		return false;
	if (__sync_fetch_and_add(count, 1) < wanted->drop_until)
		return true;
	__sync_fetch_and_sub(count, 1); /* another CPU took the last */
	return false;
}

static __always_inline void delay(struct __sk_buff *ctx, __u64 nanoseconds, __u32 *count)
{
	struct delayed_frame *frame = bpf_ringbuf_reserve(&delay_line, sizeof(*frame), 0);
	__u64 length = ctx->len;

	if (!frame)
		return;
	barrier_var(length);
	if (length < 1 || length > LONGEST_FRAME || bpf_skb_load_bytes(ctx, 0, frame->bytes, length)) {
		bpf_ringbuf_discard(frame, 0);
		return;
	}
	frame->due = bpf_ktime_get_ns() + nanoseconds;
	frame->length = length;
	__sync_fetch_and_add(count, 1);
	bpf_ringbuf_submit(frame, 0);
}

SEC("tc")
int carry(struct __sk_buff *ctx)
{
	const struct impairments *wanted = cell(&impairments);
	__u32 *entered = cell(&delayed), *left = cell(&released);

	if (!wanted || !entered || !left || wanted->is_cut || drops(ctx, wanted))
		return TC_ACT_SHOT;
	if (!wanted->delay && *entered == *left) /* no frame overtakes a delayed one */
		return bpf_redirect(wanted->out, 0);
	delay(ctx, wanted->delay, entered);
	return TC_ACT_SHOT;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
