/* SPDX-License-Identifier: BSD-3-Clause */
/* The MPLS label stack (RFC 3032). */
#pragma once

#include "lib/ip.h"

#define LABEL_IPV4_NULL 0
#define LABEL_IPV6_NULL 2
#define LABEL_ELI 7
#define LABEL_GAL 13
#define LABEL_EXTENSION 15
#define FIRST_UNRESERVED_LABEL 16

#define ENTRY_LENGTH 4
#define CONTROL_WORD_LENGTH 4
#define ENTRY_BOTTOM 0x100
#define ENTRY_NOT_LABEL 0xfff
#define ENTRY_TTL 0xff
#define MAX_STACK 32 /* entries that are looked at */

struct entry {
	__u32 label;
	__u8 traffic_class;
	__u8 ttl;
	bool is_bottom;
};

static __always_inline bool read_entry(hook_t *ctx, __u32 offset, struct entry *entry)
{
	__be32 *word = header_at(ctx, offset, __be32);
	__u32 value;

	if (!word)
		return false;
	value = bpf_ntohl(*word);
	*entry = (struct entry){ value >> 12, value >> 9 & 7, value & ENTRY_TTL, value & ENTRY_BOTTOM };
	return true;
}

static __always_inline void write_entry(hook_t *ctx, __u32 offset, const struct entry *entry)
{
	__be32 *word = header_at(ctx, offset, __be32);

	if (word)
		*word = bpf_htonl(entry->label << 12 | entry->traffic_class << 9 |
				  entry->is_bottom << 8 | entry->ttl);
}

/* The offset just past the bottom of the stack that starts at `offset`, or 0 if it has none. */
__noinline __u32 stack_end(hook_t *ctx, __u32 offset)
{
	struct entry entry;

	for (int i = 0; i < MAX_STACK && read_entry(ctx, offset, &entry); i++) {
		offset += ENTRY_LENGTH;
		if (entry.is_bottom)
			return offset;
	}
	return 0;
}

/* A stack does not say what it carries, so go by the IP version. 0 if it is neither. */
static __always_inline __be16 payload_protocol(hook_t *ctx, __u32 offset)
{
	__u8 *first = header_at(ctx, offset, __u8);

	return !first ? 0 : *first >> 4 == 4 ? IPV4 : *first >> 4 == 6 ? IPV6 : 0;
}

/* The control word beneath the stack that ends at `offset`, or 0. It starts with four zero bits. */
static __always_inline __u32 control_word(hook_t *ctx, __u32 offset)
{
	const __be32 *word = header_at(ctx, offset, __be32);

	return word && !(bpf_ntohl(*word) >> 28) ? bpf_ntohl(*word) : 0;
}

static __always_inline __u32 payload_start(hook_t *ctx, __u32 offset)
{
	return control_word(ctx, offset) ? offset + CONTROL_WORD_LENGTH : offset;
}

/* Where the packet beneath a stack ends: by its own length, since Ethernet pads short frames. */
static __always_inline __u32 payload_end(hook_t *ctx, __u32 offset)
{
	struct ip ip;

	offset = payload_start(ctx, offset);
	if (parse_ip(ctx, offset, payload_protocol(ctx, offset), &ip) &&
	    frame_holds(ctx, offset + ip.length))
		return offset + ip.length;
	return frame_length(ctx);
}
