/* SPDX-License-Identifier: BSD-3-Clause */
/* ICMP errors (RFC 792, RFC 4443). They are decided on anywhere, and built in the slow path. */
#pragma once

#include "mpls/labels.h"
#include "lib/admission.h"
#include "lib/slow_path.h"
#include "srv6/srh.h"

#define ERROR_BURST 50
#define ERROR_KINDS 8
#define SOURCE_BUCKETS 4096
#define CHECKSUM_BLOCK 64

enum error {
	ERROR_TIME_EXCEEDED,
	ERROR_TOO_BIG,
	ERROR_BAD_FIELD,
	ERROR_UPPER_LAYER,
	ERROR_UNREACHABLE,
	ERROR_PROHIBITED,
	ERROR_HOST_UNREACHABLE,
	ERROR_ECHO, /* no error, but the budget of all answers to echo requests */
};

/* One for each kind of error, and then those that pairs of a source and a kind share by a hash. */
ARRAY(icmp_buckets, ARRAY, __u64, ERROR_KINDS + SOURCE_BUCKETS);

/* A token bucket, kept as the time at which it will be full again. A race costs one token. */
static __always_inline bool take_token(__u32 bucket, __u64 per_second, __u64 now)
{
	__u64 *full_at = bpf_map_lookup_elem(&icmp_buckets, &bucket), spacing = 1000000000 / per_second;

	if (!full_at || *full_at >= now + per_second * ERROR_BURST / MAX_ICMP_ERRORS_PER_SECOND * spacing)
		return false;
	*full_at = (*full_at > now ? *full_at : now) + spacing;
	return true;
}

/* A noisy source uses up only its own share of one kind. */
static __always_inline bool error_allowed(hook_t *ctx, const struct packet *pkt, enum error error)
{
	__u64 now = bpf_ktime_get_coarse_ns();
	__u32 hash = mix(error, pkt->via.kind == VIA_KIND_TABLE ? pkt->via.id : pkt->tenant);
	struct ip ip;

	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip))
		return false;
#pragma unroll
	for (int i = 0; i < 4; i++)
		hash = mix(hash, ip.source.words[i]);
	return take_token(ERROR_KINDS + mix(hash, 0) % SOURCE_BUCKETS,
			  error == ERROR_ECHO ? MAX_ECHO_REPLIES_PER_SECOND : MAX_ICMP_ERRORS_PER_SECOND, now) &&
	       take_token(error, MAX_ALL_ICMP_ERRORS_PER_SECOND, now);
}

__noinline int may_answer_echo(hook_t *ctx, const struct packet *pkt)
{
	return pkt && error_allowed(ctx, pkt, ERROR_ECHO);
}

static __always_inline void forget_table(struct packet *pkt)
{
	pkt->flags &= ~FROM_TABLE;
	pkt->ingress = settings.slow_path_hook;
}

/* Drop the packet, and tell its source why. */
RARE enum step reject(hook_t *ctx, struct packet *pkt, enum reason reason, enum error error, __u32 parameter)
{
	bool is_asked_for = pkt && is_echo_request(ctx, pkt);

	if (!is_asked_for)
		count_reason(ctx, pkt, reason);
	if (pkt && pkt->flags & FROM_TABLE) {
		pkt->via = (struct via){ pkt->ingress, VIA_KIND_TABLE };
		forget_table(pkt);
	}
	if (!pkt || !error_allowed(ctx, pkt, is_asked_for ? ERROR_ECHO : error))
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

/* The ones' complement sum of the frame from `offset` to `end`, which is at most 1280 away. */
__noinline __u32 sum_between(hook_t *ctx, __u32 offset, __u32 end)
{
	__u32 sum = 0;

	for (int i = 0; i < 1280 / CHECKSUM_BLOCK && offset < end; i++) {
		__be32 block[CHECKSUM_BLOCK / 4] = {};
		__u64 length = end - offset;

		barrier_var(length);
		if (length > CHECKSUM_BLOCK)
			length = CHECKSUM_BLOCK;
		if (length < 1 || load_bytes(ctx, offset, block, length))
			break;
		sum = bpf_csum_diff(NULL, 0, block, sizeof(block), sum);
		offset += CHECKSUM_BLOCK;
	}
	return sum;
}

/* Of the ICMPv6 message of `length` octets that follows the IPv6 header at `offset`. */
static __always_inline __u16 icmpv6_checksum(hook_t *ctx, __u32 offset, __u16 length)
{
	__u64 sum = sum_between(ctx, offset + offsetof(struct ipv6hdr, saddr),
				offset + sizeof(struct ipv6hdr) + length);

	return fold_checksum(sum + bpf_htons(length) + bpf_htons(IPPROTO_ICMPV6));
}

#ifdef HOOK_XDP

/*
 * Cut a handed-over frame to its packet, and a rejected packet to what its error may quote. TC
 * cannot, once a buffer has been in a tunnel.
 */
static __always_inline void trim_handed_over(hook_t *ctx)
{
	struct ethhdr *eth = header_at(ctx, 0, struct ethhdr);
	__u32 step, quoted;
	struct ip ip;

	if (!eth || !parse_ip(ctx, ETH_HLEN, eth->h_proto, &ip) || ip.length < ip.header_length)
		return;
	step = ((struct handover *)eth)->step;
	quoted = (ip.version == 6 ? 1280 : 576) - error_headers(eth->h_proto);
	if (step == STEP_REJECT && ip.length > quoted)
		ip.length = quoted;
	if (frame_length(ctx) > ETH_HLEN + ip.length)
		cut_tail(ctx, ETH_HLEN + ip.length);
}

#else

#define ERROR_HOP_LIMIT 64

static const struct {
	__u8 ipv4[2], ipv6[2]; /* the type and the code */
} error_types[ERROR_KINDS] = {
	[ERROR_TIME_EXCEEDED] = { { 11, 0 }, { 3, 0 } },
	[ERROR_TOO_BIG] = { { 3, 4 }, { 2, 0 } },
	[ERROR_BAD_FIELD] = { { 12, 0 }, { 4, 0 } },
	[ERROR_UPPER_LAYER] = { .ipv6 = { 4, 4 } },
	[ERROR_UNREACHABLE] = { { 3, 0 }, { 1, 0 } },
	[ERROR_HOST_UNREACHABLE] = { { 3, 1 }, { 1, 0 } },
	[ERROR_PROHIBITED] = { { 3, 13 }, { 1, 1 } },
};

/* Not by parse_chain, since the packet has been cut to what an error may quote. */
__noinline int is_icmpv6_error(hook_t *ctx, __u8 kind)
{
	__u32 at = ETH_HLEN + sizeof(struct ipv6hdr);

	for (int i = 0; i <= MAX_EXTENSION_HEADERS; i++) {
		__u8 *header = bytes_at(ctx, at, 4);

		if (kind == IPPROTO_ICMPV6)
			return !header || header[0] < 128;
		if (!header || !is_extension(kind) || (kind == IPPROTO_FRAGMENT && (header[2] || header[3] >> 3)))
			break;
		at += extension_length(kind == IPPROTO_FRAGMENT ? 0 : header[1]);
		kind = header[0];
	}
	return false;
}

/* No error answers an error, or a fragment other than the first. */
static __always_inline bool deserves_error(hook_t *ctx, const struct ip *ip)
{
	__u8 *type;

	if (ip->version == 4) {
		struct iphdr *ip4 = header_at(ctx, ETH_HLEN, struct iphdr);

		if (!ip4 || ip4->frag_off & bpf_htons(0x1fff))
			return false;
		type = header_at(ctx, ETH_HLEN + ip->header_length, __u8);
		return ip4->protocol != IPPROTO_ICMP || (type && (*type == 0 || *type == 8));
	}
	return !is_icmpv6_error(ctx, ip->next_header);
}

static __always_inline bool write_error6(hook_t *ctx, const struct packet *pkt,
					 const struct address *from, const struct address *to)
{
	struct ipv6hdr *ip6 = bytes_at(ctx, ETH_HLEN, sizeof(*ip6) + sizeof(struct icmp));
	__u16 length = ctx->len - ETH_HLEN - sizeof(*ip6);
	const __u8 *type = error_types[pkt->error % ERROR_KINDS].ipv6;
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
	icmp->checksum = icmpv6_checksum(ctx, ETH_HLEN, length);
	return true;
}

static __always_inline bool write_error4(hook_t *ctx, const struct packet *pkt,
					 const struct address *from, const struct address *to)
{
	struct iphdr *ip4 = bytes_at(ctx, ETH_HLEN, sizeof(*ip4) + sizeof(struct icmp));
	const __u8 *type = error_types[pkt->error % ERROR_KINDS].ipv4;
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
	*icmp = (struct icmp){ type[0], type[1], 0,
			       bpf_htonl(pkt->argument << (pkt->error == ERROR_BAD_FIELD ? 24 : 0)) };
	icmp->checksum = fold_checksum(sum_between(ctx, ETH_HLEN + sizeof(*ip4), ctx->len));
	return true;
}

/* Turn the packet into the error about it. */
STEP send_error(hook_t *ctx, struct packet *pkt)
{
	const struct address *from;
	const struct icmp_sources *sources;
	const struct interface *in;
	const struct table *table;
	struct ip ip;

	if (!pkt || !parse_ip(ctx, ETH_HLEN, pkt->protocol, &ip) ||
	    !is_routable(ip.version, &ip.source) || !deserves_error(ctx, &ip))
		return STEP_DROP;
	if (bpf_skb_adjust_room(ctx, error_headers(pkt->protocol), BPF_ADJ_ROOM_MAC, 0))
		return STEP_DROP;

	/* What this node sent came by no interface. Its error seems to come back from the far end. */
	in = bpf_map_lookup_elem(&interfaces, &pkt->ingress);
	table = pkt->via.kind == VIA_KIND_TABLE ? bpf_map_lookup_elem(&tables, &pkt->via.id) : NULL;
	sources = table ? &table->icmp : in ? &in->icmp : NULL;
	from = !sources ? &ip.destination : ip.version == 6 ? &sources->ipv6 : &sources->ipv4;
	if (ip.version == 6 ? !write_error6(ctx, pkt, from, &ip.source) :
			      !write_error4(ctx, pkt, from, &ip.source))
		return STEP_DROP;
	if (!sources) {
		bpf_redirect(settings.slow_path, BPF_F_INGRESS);
		return STEP_REDIRECTED;
	}
	pkt->flags = IN_SLOW_PATH | ORIGINATED | HOP_TAKEN | OWN_ERROR;
	pkt->added = 0;
	/* It belongs to the tenant of the packet that it is about. */
	if (pkt->via.kind == VIA_KIND_TABLE)
		pkt->tenant = table && !table->is_tenant ? 0 : pkt->via.id;
	else
		pkt->via = (struct via){ pkt->tenant, pkt->tenant ? VIA_KIND_TABLE : VIA_KIND_ROUTES };
	return STEP_DISPATCH;
}

#endif
