/* SPDX-License-Identifier: BSD-3-Clause */
/* The Session-Reflector of draft-gandhi-spring-enhanced-srpm-02. It has no state at all. */
#pragma once

#include <linux/udp.h>

#include "oam/path_check.h"
#include "stamp/timestamps.h"

/* The offset of the UDP header that is at `offset`, or behind the IP header there; or 0. */
__noinline __u32 find_udp(hook_t *ctx, __u32 offset, __u32 kind)
{
	struct ip ip;

	if (kind == IPPROTO_UDP)
		return offset;
	if ((kind != IPPROTO_IPV6 && kind != IPPROTO_IPIP) ||
	    !parse_ip(ctx, offset, kind == IPPROTO_IPV6 ? IPV6 : IPV4, &ip))
		return 0;
	return ip.next_header == IPPROTO_UDP ? offset + ip.header_length : 0;
}

/* Write the time into the UDP payload, if it fits. */
__noinline int write_t2(hook_t *ctx, __u32 udp_at, const struct timestamping *t2)
{
	__u32 at, length;
	struct udphdr *udp = header_at(ctx, udp_at, struct udphdr);
	struct timestamp *field, now;
	__u16 difference;

	if (!t2 || !udp_at || !udp || segment_size(ctx))
		return false;
	length = bpf_ntohs(udp->len);
	at = udp_at + sizeof(*udp) + t2->offset;
	if (at + sizeof(now) > udp_at + length || !frame_holds(ctx, udp_at + length))
		return false;
	field = header_at(ctx, at, struct timestamp);
	if (!field)
		return false;
	now = timestamp_of(bpf_ktime_get_tai_ns(), t2->is_ntp);
	difference = ~fold_checksum((__u64)now.seconds + now.fraction + ~field->seconds +
				    ~field->fraction); /* RFC 1624 */
	*field = now;
	patch_checksum(ctx, udp_at + offsetof(struct udphdr, check), &udp->check,
		       t2->offset & 1 ? __builtin_bswap16(difference) : difference);
	return true;
}

/* Timestamp the probe that the header of `kind` at `offset` leads to, and answer its check. */
static __always_inline bool reflect_probe(hook_t *ctx, const struct packet *pkt, __u32 offset, __u32 kind,
					  const struct timestamping *t2)
{
	__u32 udp_at = find_udp(ctx, offset, kind);

	if (!write_t2(ctx, udp_at, t2))
		return false;
	judge_probe(ctx, pkt, udp_at);
	return true;
}
