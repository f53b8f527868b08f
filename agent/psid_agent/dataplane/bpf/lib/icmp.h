/* SPDX-License-Identifier: BSD-3-Clause */
/* ICMP errors (RFC 792, RFC 4443). They are decided on anywhere, and built in the slow path. */
#pragma once

#include "mpls/labels.h"
#include "lib/slow_path.h"
#include "srv6/srh.h"

#define ERROR_SPACING_NS (1000000000 / MAX_ICMP_ERRORS_PER_SECOND)
#define ERROR_BURST_NS (50 * ERROR_SPACING_NS)

enum error {
	ERROR_TIME_EXCEEDED,
	ERROR_TOO_BIG,
	ERROR_BAD_FIELD,
	ERROR_UPPER_LAYER,
};

/* A token bucket, kept as the time at which it will be full again. A race costs one token. */
static __always_inline bool error_allowed(bool spend)
{
	__u32 only = 0;
	__u64 *full_at = bpf_map_lookup_elem(&icmp_clock, &only);
	__u64 now = bpf_ktime_get_coarse_ns();

	if (!full_at || *full_at >= now + ERROR_BURST_NS)
		return false;
	if (spend)
		*full_at = (*full_at > now ? *full_at : now) + ERROR_SPACING_NS;
	return true;
}

/* Drop the packet, and tell its source why. */
STEP reject(hook_t *ctx, struct packet *pkt, enum reason reason, enum error error, __u32 parameter)
{
	count_reason(ctx, pkt, reason);
	if (!pkt || !error_allowed(false))
		return STEP_DROP;
	pkt->list = 0;
	pkt->error = error;
	pkt->argument = parameter;
	pkt->flags &= ~IN_SLOW_PATH; /* even from there, to be trimmed; an error ends any loop */
	return hand_over(ctx, pkt, STEP_REJECT);
}

static __always_inline enum step expire(hook_t *ctx, struct packet *pkt)
{
	return reject(ctx, pkt, REASON_HOP_LIMIT_EXCEEDED, ERROR_TIME_EXCEEDED, 0);
}

/* The source is told of the packet that it sent, and of the room left beside our headers. */
static __always_inline enum step too_big(hook_t *ctx, struct packet *pkt, __u32 mtu)
{
	__u32 added = pkt->added;

	if (pkt->protocol == MPLS) { /* only the IP packet beneath the labels has a source */
		added = stack_end(ctx, pkt->network) - pkt->network;
		pkt->inner = payload_protocol(ctx, pkt->network + added);
	}
	if (added && (!pkt->inner || !pull_header(ctx, pkt, added, pkt->inner)))
		return drop(ctx, pkt, REASON_TOO_BIG);
	return reject(ctx, pkt, REASON_TOO_BIG, ERROR_TOO_BIG, mtu > added ? mtu - added : 0);
}

struct icmp {
	__u8 type;
	__u8 code;
	__be16 checksum;
	__be32 parameter;
};

static __always_inline __u32 error_headers(__be16 protocol)
{
	return sizeof(struct icmp) + (protocol == IPV6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));
}

#ifdef HOOK_XDP

/* Cut a rejected packet to what its error may quote. TC cannot, once it has been in a tunnel. */
static __always_inline void trim_rejected(hook_t *ctx)
{
	struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);
	int room;

	if (!eth || ((struct handover *)eth)->step != STEP_REJECT)
		return;
	room = ETH_HLEN + (eth->h_proto == IPV6 ? 1280 : 576) - error_headers(eth->h_proto);
	room -= frame_length(ctx);
	if (room < 0)
		bpf_xdp_adjust_tail(ctx, room);
}

#else

#define ERROR_HOP_LIMIT 64
#define CHECKSUM_BLOCK 64

/* No error answers an error, or a fragment other than the first. */
static __always_inline bool deserves_error(hook_t *ctx, const struct packet *pkt,
					   const struct ip *ip)
{
	struct chain chain = {};
	__u8 *type;

	if (ip->version == 4) {
		struct iphdr *ip4 = header_at(ctx, ETH_HLEN, struct iphdr);

		if (!ip4 || ip4->frag_off & bpf_htons(0x1fff))
			return false;
		type = header_at(ctx, ETH_HLEN + ip->header_length, __u8);
		return ip4->protocol != IPPROTO_ICMP || (type && (*type == 0 || *type == 8));
	}
	if (!parse_chain(ctx, pkt, &chain) || chain.payload != IPPROTO_ICMPV6)
		return true;
	type = header_at(ctx, chain.payload_at, __u8);
	return type && *type >= 128;
}

/* The ones' complement sum of the frame from `offset` to its end, which is at most 1280 away. */
__noinline __u32 sum_from(hook_t *ctx, __u32 offset)
{
	__u32 sum = 0;

	for (int i = 0; i < 1280 / CHECKSUM_BLOCK && offset < ctx->len; i++) {
		__be32 block[CHECKSUM_BLOCK / 4] = {};
		__u64 length = ctx->len - offset;

		barrier_var(length);
		if (length > CHECKSUM_BLOCK)
			length = CHECKSUM_BLOCK;
		if (length < 1 || bpf_skb_load_bytes(ctx, offset, block, length))
			break;
		sum = bpf_csum_diff(NULL, 0, block, sizeof(block), sum);
		offset += CHECKSUM_BLOCK;
	}
	return sum;
}

static __always_inline bool write_error6(hook_t *ctx, const struct packet *pkt,
					 const struct address *from, const struct address *to)
{
	static const __u8 types[][2] = {
		[ERROR_TIME_EXCEEDED] = { 3, 0 },
		[ERROR_TOO_BIG] = { 2, 0 },
		[ERROR_BAD_FIELD] = { 4, 0 },
		[ERROR_UPPER_LAYER] = { 4, 4 },
	};
	struct ipv6hdr *ip6 = bytes_at(ctx, ETH_HLEN, sizeof(*ip6) + sizeof(struct icmp));
	__u16 length = ctx->len - ETH_HLEN - sizeof(*ip6);
	const __u8 *type = types[pkt->error & 3];
	struct icmp *icmp;

	if (!ip6)
		return false;
	icmp = (struct icmp *)(ip6 + 1);
	*ip6 = (struct ipv6hdr){ .version = 6,
				 .payload_len = bpf_htons(length),
				 .nexthdr = IPPROTO_ICMPV6,
				 .hop_limit = ERROR_HOP_LIMIT };
	*(struct address *)&ip6->saddr = *from;
	*(struct address *)&ip6->daddr = *to;
	*icmp = (struct icmp){ type[0], type[1], 0, bpf_htonl(pkt->argument) };
	icmp->checksum = fold_checksum((__u64)sum_from(ctx, ETH_HLEN + offsetof(struct ipv6hdr, saddr)) +
				       bpf_htons(length) + bpf_htons(IPPROTO_ICMPV6));
	return true;
}

static __always_inline bool write_error4(hook_t *ctx, const struct packet *pkt,
					 const struct address *from, const struct address *to)
{
	struct iphdr *ip4 = bytes_at(ctx, ETH_HLEN, sizeof(*ip4) + sizeof(struct icmp));
	bool is_too_big = pkt->error == ERROR_TOO_BIG;
	struct icmp *icmp;

	if (!ip4)
		return false;
	icmp = (struct icmp *)(ip4 + 1);
	*ip4 = (struct iphdr){ .version = 4,
			       .ihl = 5,
			       .tot_len = bpf_htons(ctx->len - ETH_HLEN),
			       .ttl = ERROR_HOP_LIMIT,
			       .protocol = IPPROTO_ICMP,
			       .saddr = from->words[0],
			       .daddr = to->words[0] };
	ip4->check = fold_checksum((__u32)bpf_csum_diff(NULL, 0, (__be32 *)ip4, sizeof(*ip4), 0));
	*icmp = (struct icmp){ is_too_big ? 3 : 11, is_too_big ? 4 : 0, 0, bpf_htonl(pkt->argument) };
	icmp->checksum = fold_checksum(sum_from(ctx, ETH_HLEN + sizeof(*ip4)));
	return true;
}

/* Turn the packet into the error about it. */
STEP send_error(hook_t *ctx, struct packet *pkt)
{
	const struct settings *settings = get_settings();
	const struct address *from;
	const struct interface *in;
	struct ip ip;

	if (!pkt || !settings || !parse_ip(ctx, ETH_HLEN, pkt->protocol, &ip) ||
	    !is_routable(ip.version, &ip.source) || !deserves_error(ctx, pkt, &ip) ||
	    !error_allowed(true))
		return STEP_DROP;
	if (bpf_skb_adjust_room(ctx, error_headers(pkt->protocol), BPF_ADJ_ROOM_MAC, 0))
		return STEP_DROP;

	/* What this node sent came by no interface. Its error seems to come back from the far end. */
	in = bpf_map_lookup_elem(&interfaces, &pkt->ingress);
	from = !in ? &ip.destination : ip.version == 6 ? &in->icmp_source6 : &in->icmp_source4;
	if (ip.version == 6 ? !write_error6(ctx, pkt, from, &ip.source) :
			      !write_error4(ctx, pkt, from, &ip.source))
		return STEP_DROP;
	if (!in) {
		bpf_redirect(settings->slow_path, BPF_F_INGRESS);
		return STEP_REDIRECTED;
	}
	pkt->flags = IN_SLOW_PATH | ORIGINATED | HOP_TAKEN;
	pkt->added = 0;
	if (pkt->via.kind == VIA_KIND_TABLE)
		return STEP_TRANSMIT;
	pkt->via = (struct via){};
	return STEP_DISPATCH;
}

#endif
