/* SPDX-License-Identifier: BSD-3-Clause */
/* What a buffer amounts to on the wire. In TC, one GSO buffer stands for many packets. */
#pragma once

#include <linux/tcp.h>
#include <linux/udp.h>

#include "srv6/srh.h"

#define MAX_STACKED_HEADERS 8

/* The length of the headers from `offset` on that each segment repeats. The first is of `kind`. */
__noinline int repeated_headers(hook_t *ctx, __u32 offset, __u32 kind)
{
	__u32 at = offset;

	for (int i = 0; i < MAX_STACKED_HEADERS; i++) {
		__u8 *header = bytes_at(ctx, at, sizeof(struct tcphdr));

		if (kind == IPPROTO_UDP)
			return at + sizeof(struct udphdr) - offset;
		if (!header)
			break;
		if (kind == IPPROTO_TCP)
			return at + ((struct tcphdr *)header)->doff * 4 - offset;
		if (kind == IPPROTO_IPIP) {
			kind = ((struct iphdr *)header)->protocol;
			at += ((struct iphdr *)header)->ihl * 4;
		} else if (kind == IPPROTO_IPV6) {
			kind = ((struct ipv6hdr *)header)->nexthdr;
			at += sizeof(struct ipv6hdr);
		} else if (is_extension(kind)) {
			kind = header[0];
			at += extension_length(header[1]);
		} else {
			break;
		}
	}
	return at - offset;
}

/* The packets, and the octets from `offset` on, that `length` bytes of this buffer become. */
static __always_inline struct traffic on_the_wire(hook_t *ctx, __u32 offset, __u8 kind,
						  __u32 length)
{
	__u32 size = segment_size(ctx), headers, packets;

	if (!size)
		return (struct traffic){ 1, length };
	headers = repeated_headers(ctx, offset, kind);
	packets = length > headers ? (length - headers + size - 1) / size : 1;
	return (struct traffic){ packets, length + (packets - 1) * headers };
}

/* The length of the longest of those packets. */
static __always_inline __u32 longest_packet(hook_t *ctx, __u32 offset, const struct ip *ip)
{
	__u32 size = segment_size(ctx);

	return size ? size + repeated_headers(ctx, offset, as_payload(ip->version)) : ip->length;
}
