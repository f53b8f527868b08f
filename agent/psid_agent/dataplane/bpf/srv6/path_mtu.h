/* SPDX-License-Identifier: BSD-3-Clause */
/* Learns the MTU of a segment list's path from the core's Packet Too Big (RFC 2473, 6.7; RFC 8201). */
#pragma once

#include "lib/fragments.h"

#define ICMPV6_PACKET_TOO_BIG 2

struct quote {
	struct icmp icmp;
	struct ipv6hdr ip6;
	struct srh srh;
};

/* Of `count` addresses at `offset`. plan/path_mtu.py works out the same. */
static __always_inline __u64 fingerprint(hook_t *ctx, __u32 offset, __u32 count)
{
	__u64 hash = 0;

	for (__u32 i = 0; i < 2 * (MAX_SEGMENTS + 1) && i < 2 * count; i++) {
		__u64 *word = header_at(ctx, offset + 8 * i, __u64);

		if (!word)
			return 0;
		hash = (hash ^ *word) * 0x9e3779b97f4a7c15;
		hash ^= hash >> 32;
	}
	return hash;
}

/* The MTU that has been learned for a path and has not aged out, or 0. */
static __always_inline __u32 learned_mtu(const __u64 *path)
{
	const struct path_mtu *known = bpf_map_lookup_elem(&path_mtus, path);

	return known && known->expires_at > bpf_ktime_get_coarse_ns() ? known->mtu : 0;
}

/* Look at the ICMPv6 message at `offset`. It counts only if it quotes a packet of one of our lists. */
__noinline int learn_path_mtu(hook_t *ctx, __u32 offset)
{
	struct quote *quote = header_at(ctx, offset, struct quote);
	struct ipv6hdr *ip6 = header_at(ctx, offset - sizeof(*ip6), struct ipv6hdr);
	struct path_mtu *known;
	__u32 mtu, before;
	__u64 key, *path;

	if (!ip6 || !quote || quote->icmp.type != ICMPV6_PACKET_TOO_BIG ||
	    !is_same((struct address *)&ip6->daddr, &settings.source) ||
	    !is_same((struct address *)&quote->ip6.saddr, &settings.source))
		return 0;
	mtu = bpf_ntohl(quote->icmp.parameter);
	if (mtu < IPV6_MIN_MTU || mtu >= sizeof(quote->ip6) + bpf_ntohs(quote->ip6.payload_len))
		return 0;
	if (quote->ip6.nexthdr == IPPROTO_ROUTING)
		key = fingerprint(ctx, offset + sizeof(*quote), quote->srh.last_entry + 1);
	else if (quote->ip6.nexthdr == IPPROTO_IPV6 || quote->ip6.nexthdr == IPPROTO_IPIP ||
		 quote->ip6.nexthdr == IPPROTO_FRAGMENT)
		key = fingerprint(ctx, offset + offsetof(struct quote, ip6.daddr), 1);
	else
		return 0;
	path = bpf_map_lookup_elem(&quotable_paths, &key);
	if (!path || !(known = bpf_map_lookup_elem(&path_mtus, path)) ||
	    icmpv6_checksum(ctx, offset - sizeof(*ip6), bpf_ntohs(ip6->payload_len)))
		return 0;
	before = learned_mtu(path);
	if (!before || mtu < before)
		*known = (struct path_mtu){ bpf_ktime_get_coarse_ns() + PATH_MTU_SECONDS * 1000000000ULL, mtu };
	return 0;
}
