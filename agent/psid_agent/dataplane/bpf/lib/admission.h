/* SPDX-License-Identifier: BSD-3-Clause */
/* What Linux checks before it forwards a packet, for those that a policy takes away from it. */
#pragma once

#include "lib/counters.h"
#include "lib/fib.h"

#define MAX_OPTIONS 40
#define REVERSE_LOOKUPS 16 /* finds one of two equal-cost legs for all but 1 source in 65,536 */

#define BAD_OPTION 0x10000

/* Where the IPv4 option at `at` ends, or BAD_OPTION for a broken one or a source route. */
__noinline __u32 skip_ipv4_option(hook_t *ctx, __u32 at, __u32 end)
{
	__u8 *type = bytes_at(ctx, at, 1), *size = bytes_at(ctx, at + 1, 1);

	if (!type || *type == IPOPT_END)
		return end;
	if (*type == IPOPT_NOOP)
		return at + 1;
	return !size || *size < 2 || *type == IPOPT_LSRR || *type == IPOPT_SSRR ? BAD_OPTION : at + *size;
}

/* Likewise for IPv6, where the type says whether an unknown option may be skipped (RFC 8200, 4.2). */
__noinline __u32 skip_ipv6_option(hook_t *ctx, __u32 at)
{
	__u8 *type = bytes_at(ctx, at, 1), *size = bytes_at(ctx, at + 1, 1);

	if (type && !*type)
		return at + 1;
	return !type || !size || *type >> 6 ? BAD_OPTION : at + 2 + *size;
}

__noinline __u32 word_at(hook_t *ctx, __u32 offset)
{
	__be32 *word = header_at(ctx, offset, __be32);

	return word ? *word : 0;
}

/* Whether the IPv4 header has its checksum, and options that a router may forward. */
__noinline int is_sound_ipv4(hook_t *ctx, __u32 offset, __u32 length)
{
	__be32 *words = bytes_at(ctx, offset, sizeof(struct iphdr));
	__u32 at = offset + sizeof(struct iphdr), end = offset + length;
	__u64 sum;

	if (!words)
		return false;
	sum = (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
	for (__u32 i = 5; i < 15 && 4 * i < length; i++)
		sum += word_at(ctx, offset + 4 * i);
	if (fold_checksum(sum))
		return false;
	for (int i = 0; i < MAX_OPTIONS && at < end; i++)
		at = skip_ipv4_option(ctx, at, end);
	return at == end;
}

/* Whether the Hop-by-Hop header at `offset` has an option for which Linux discards the packet. */
__noinline int has_fatal_option(hook_t *ctx, __u32 offset)
{
	__u8 *header = bytes_at(ctx, offset, 2);
	__u32 at = offset + 2, end;

	if (!header)
		return false;
	end = offset + extension_length(header[1]);
	for (int i = 0; i < MAX_OPTIONS && at < end; i++)
		at = skip_ipv6_option(ctx, at);
	return at > end;
}

/* rp_filter. A lookup shows one equal-cost leg, so a strict check varies what that depends on. */
__noinline int has_reverse_path(hook_t *ctx, const struct packet *pkt, __be32 source, __be32 destination)
{
	for (__u32 i = 0; pkt && i < REVERSE_LOOKUPS; i++) {
		struct bpf_fib_lookup route = {
			.family = AF_INET,
			.tot_len = sizeof(struct iphdr),
			.ifindex = pkt->ingress,
			.ipv4_src = destination ^ bpf_htonl(i),
			.ipv4_dst = source,
			.tbid = pkt->tenant,
		};
		long result = bpf_fib_lookup(ctx, &route, sizeof(route), pkt->tenant ? IN_TABLE : 0);

		if (!leads_out(result))
			return result == BPF_FIB_LKUP_RET_UNSUPP_LWT && !(pkt->port & PORT_STRICT_RPF);
		if (route.ifindex == pkt->ingress || !(pkt->port & PORT_STRICT_RPF))
			return true;
	}
	return false;
}

/* A policy goes ahead of Linux's routes, but not of a rule that refuses the packet. */
__noinline int is_refused_by_rule(hook_t *ctx, const struct packet *pkt, const struct ip *ip)
{
	struct bpf_fib_lookup route __attribute__((aligned(8)));
	long ruled;

	if (!pkt || !ip)
		return false;
	describe_flow(ctx, pkt->network, ip, pkt->ingress, ip->header_length, &route);
	ruled = bpf_fib_lookup(ctx, &route, sizeof(route), 0);
	if (leads_out(ruled) || ruled == BPF_FIB_LKUP_RET_UNSUPP_LWT)
		return false;
	describe_flow(ctx, pkt->network, ip, pkt->ingress, ip->header_length, &route);
	route.tbid = pkt->tenant;
	return ruled != bpf_fib_lookup(ctx, &route, sizeof(route),
				       pkt->tenant ? IN_TABLE : BPF_FIB_LOOKUP_DIRECT) &&
	       (!pkt->tenant || ruled == BPF_FIB_LKUP_RET_PROHIBIT || ruled == BPF_FIB_LKUP_RET_BLACKHOLE);
}

/* What Linux is sure to refuse goes to Linux, which also knows what error to send. */
static __always_inline enum step admit(hook_t *ctx, struct packet *pkt, const struct ip *ip)
{
	if (pkt->flags & ORIGINATED)
		return STEP_ENCAPSULATE;
	if (!(pkt->port & (ip->version == 6 ? PORT_FORWARDS_IPV6 : PORT_FORWARDS_IPV4)))
		return STEP_PASS;
	if (ip->version == 4 && !is_sound_ipv4(ctx, pkt->network, ip->header_length))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (ip->version == 4 && pkt->port & (PORT_STRICT_RPF | PORT_LOOSE_RPF) &&
	    !has_reverse_path(ctx, pkt, ip->source.words[0], ip->destination.words[0]))
		return drop(ctx, pkt, REASON_REVERSE_PATH);
	if (pkt->port & PORT_REFUSING_RULES && is_refused_by_rule(ctx, pkt, ip))
		return STEP_PASS;
	return STEP_ENCAPSULATE;
}
