/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * The two-way Session-Reflector (RFC 8762, section 4.3). It turns a probe into its reply, in place.
 * What needs a key, or Linux's reassembly, goes on to the agent's socket, which runs the same code.
 */
#pragma once

#include "lib/departure.h"
#include "lib/headend.h"
#include "stamp/timestamps.h"
#include "stamp/tlvs.h"

#define REFLECTOR_WAIT (900 * NANOSECONDS) /* REFWAIT (RFC 5357, section 4.2) */
#define ECHO_SECONDS 16
#define REPLY_TTL 255
#define BASE_WORDS 13 /* the UDP header and 44 octets, which is all that most probes have */

static __always_inline bool is_allowed(const struct test_packet *probe)
{
	if (longest_match(&allowed_senders, probe->ip_version, &probe->source))
		return true;
	count_reflection(REFLECTION_NOT_ALLOWED);
	return false;
}

/* A stateful reflector counts its replies to each session. A sender starts one with probe 0. */
__noinline __u32 next_reply_number(const struct test_packet *probe, __u32 ssid, __u32 sequence)
{
	__u64 now = bpf_ktime_get_coarse_ns();
	struct reflected_session *session;
	struct reflected_key key;

	if (!probe)
		return 0;
	key = (struct reflected_key){ probe->source, probe->destination, probe->source_port, ssid,
				      probe->ip_version };
	session = bpf_map_lookup_elem(&reflected_sessions, &key);
	if (!session || !sequence || now > session->last_seen + REFLECTOR_WAIT) {
		bpf_map_update_elem(&reflected_sessions, &key, &(struct reflected_session){ now, 1 }, BPF_ANY);
		return 0;
	}
	session->last_seen = now;
	return __sync_fetch_and_add(&session->replies, 1);
}

/* Whether it is another reflector's answer to a reply of ours. The two would go on for ever. */
static __always_inline bool is_echo_of_reply(const struct reflected *packet, __u64 now)
{
	return packet->sender_sent.seconds &&
	       bpf_ntohl(timestamp_of(now, means_ntp(packet->sender_error_estimate)).seconds) -
			       bpf_ntohl(packet->sender_sent.seconds) < ECHO_SECONDS;
}

/* Turn the payload, which has been given at least 44 octets, into the reply's. False if it gets none. */
__noinline int reflect_payload(hook_t *ctx, const struct packet *pkt, struct test_packet *probe)
{
	struct reflected *packet;
	__u64 departure;
	bool is_ntp;

	if (!pkt || !probe)
		return false;
	packet = header_at(ctx, probe->at, struct reflected);
	if (!packet || probe->length < SHORTEST_PROBE || is_echo_of_reply(packet, probe->arrival)) {
		count_reflection(REFLECTION_MALFORMED);
		return false;
	}
	departure = probe->arrival;
	if (unlikely(probe->length > sizeof(*packet)) && !probe->skips_tlvs) {
		answer_tlvs(ctx, pkt, probe);
		departure = bpf_ktime_get_tai_ns();
	}
	if (probe->wants_no_reply || !(packet = header_at(ctx, probe->at, struct reflected))) {
		count_reflection(REFLECTION_NO_REPLY_REQUESTED);
		return false;
	}
	is_ntp = means_ntp(packet->error_estimate);
	packet->sender_sequence = packet->sequence;
	packet->sender_sent = packet->sent;
	packet->sender_error_estimate = packet->error_estimate;
	/* Where a TWAMP Light sender has random padding, that is no SSID. */
	if (settings.reflector_is_stateful)
		packet->sequence = bpf_htonl(
			next_reply_number(probe, packet->sender_ttl ? 0 : packet->ssid, packet->sequence));
	packet->zeros = 0;
	packet->sender_ttl = bpf_htonl((__u32)probe->ttl << 24);
	packet->error_estimate = own_error_estimate(is_ntp);
	packet->received = timestamp_of(probe->arrival, is_ntp);
	packet->sent = departure == probe->arrival ? packet->received : timestamp_of(departure, is_ntp);
	count_reflection(REFLECTION_REFLECTED);
	return true;
}

/* Of fewer than 16 octets. */
__noinline __u64 sum_of_tail(hook_t *ctx, __u32 at, __u32 length)
{
	const __be16 *word;
	const __u8 *octet;
	__u64 sum = 0;

	for (int i = 0; i < 7 && length >= 2 && (word = header_at(ctx, at, __be16)); i++, at += 2, length -= 2)
		sum += *word;
	return length && (octet = header_at(ctx, at, __u8)) ? sum + bpf_htons(*octet << 8) : sum;
}

/* The UDP checksum over the probe's datagram, as it stands. 0 if the one in there is right. */
__noinline __u32 udp_checksum(hook_t *ctx, const struct test_packet *probe)
{
	const __be32 *word = probe ? bytes_at(ctx, probe->at - sizeof(struct udphdr), 1) : NULL;
	const void *end = frame_end(ctx);
	__u32 length;
	__u64 sum;

	if (!probe || !word)
		return 1;
	length = sizeof(struct udphdr) + probe->length;
	sum = (__u64)bpf_htons(IPPROTO_UDP) + bpf_htons(length);
#pragma unroll
	for (int i = 0; i < 4; i++)
		sum += (__u64)probe->source.words[i] + probe->destination.words[i];
	if (length >= 4 * BASE_WORDS && (void *)(word + BASE_WORDS) <= end) {
#pragma unroll
		for (int i = 0; i < BASE_WORDS; i++)
			sum += *word++;
		if (!(length -= 4 * BASE_WORDS))
			return fold_checksum(sum);
	}
	for (int i = 0; i <= LONGEST_REFLECTED / 16 && length >= 16; i++, length -= 16, word += 4) {
		if ((void *)(word + 4) > end)
			return 1;
		sum += (__u64)word[0] + word[1] + word[2] + word[3];
	}
	return fold_checksum(sum + sum_of_tail(ctx, probe->at + probe->length - length, length));
}

/* Give a short probe the length of a reply, with zeros. */
static __always_inline bool lengthen(hook_t *ctx, struct test_packet *probe)
{
	__u32 length = probe->length;

	/* Ethernet's padding need not be zeros. */
	if (!cut_tail(ctx, probe->at + length) || !cut_tail(ctx, probe->at + UNAUTHENTICATED_LENGTH))
		return false;
	probe->length = UNAUTHENTICATED_LENGTH;
	return true;
}

/* Write the reply's IP and UDP headers over the probe's. The DSCP stays. */
__noinline int turn_round(hook_t *ctx, const struct packet *pkt, const struct test_packet *probe)
{
	struct udphdr *udp = probe ? header_at(ctx, probe->at - sizeof(*udp), struct udphdr) : NULL;
	__u32 length;

	if (!pkt || !probe || !udp)
		return 0;
	length = sizeof(*udp) + probe->length;
	*udp = (struct udphdr){ .source = udp->dest, .dest = udp->source, .len = bpf_htons(length) };
	udp->check = udp_checksum(ctx, probe) ?: 0xffff;
	if (probe->ip_version == 6) {
		struct ipv6hdr *ip6 = header_at(ctx, pkt->network, struct ipv6hdr);

		if (!ip6)
			return 0;
		*(__be32 *)ip6 &= ~bpf_htonl(ECN_CE << 20);
		ip6->payload_len = bpf_htons(length);
		ip6->hop_limit = REPLY_TTL;
		*(struct address *)&ip6->saddr = probe->destination;
		*(struct address *)&ip6->daddr = probe->source;
	} else {
		struct iphdr *ip4 = header_at(ctx, pkt->network, struct iphdr);
		const __be32 *words = (__be32 *)ip4;

		if (!ip4)
			return 0;
		ip4->tos &= ~ECN_CE;
		ip4->tot_len = bpf_htons(sizeof(*ip4) + length);
		ip4->frag_off = IPV4_DONT_FRAGMENT;
		ip4->ttl = REPLY_TTL;
		ip4->saddr = probe->destination.words[0];
		ip4->daddr = probe->source.words[0];
		ip4->check = 0;
		ip4->check = fold_checksum((__u64)words[0] + words[1] + words[2] + words[3] + words[4]);
	}
	return 0;
}

/* Whether Linux would take this header as it is. If in doubt, it decides. */
static __always_inline bool is_plain_ipv4(hook_t *ctx, const struct packet *pkt, const struct ip *ip)
{
	if (ip->header_length != sizeof(struct iphdr) || !has_ipv4_checksum(ctx, pkt->network, ip->header_length) ||
	    !(settings.own_ipv4 >> bpf_ntohl(ip->destination.words[0]) % 64 & 1)) /* a broadcast address */
		return false;
	return pkt->flags & CLAIMED || !(pkt->port & (PORT_STRICT_RPF | PORT_LOOSE_RPF)) ||
	       has_reverse_path(ctx, pkt, ip->source.words[0], ip->destination.words[0]);
}

/* Describe the probe. False if it is anything but one whole, plain datagram. */
__noinline int read_probe(hook_t *ctx, const struct packet *pkt, struct test_packet *probe)
{
	const struct udphdr *udp;
	struct ip ip;

	if (!pkt || !probe || !parse_ip(ctx, pkt->network, pkt->protocol, &ip) ||
	    !(udp = header_at(ctx, pkt->network + ip.header_length, struct udphdr)))
		return false;
	*probe = (struct test_packet){
		.source = ip.source,
		.destination = ip.destination,
		.at = pkt->network + ip.header_length + sizeof(*udp),
		.length = bpf_ntohs(udp->len) - sizeof(*udp),
		.source_port = bpf_ntohs(udp->source),
		.ip_version = ip.version,
		.ttl = ip.hop_limit,
	};
	if (probe->length > LONGEST_REFLECTED || ip.header_length + bpf_ntohs(udp->len) != ip.length ||
	    segment_size(ctx) || !udp->source || !is_routable(ip.version, &ip.source) ||
	    !bytes_at(ctx, probe->at + probe->length - 1, 1))
		return false;
	if (udp->check ? udp_checksum(ctx, probe) : ip.version == 6)
		return false;
	return ip.version == 6 || is_plain_ipv4(ctx, pkt, &ip);
}

/* Whether the fast path can send it: it has no tag, and no policy steers it. */
static __always_inline bool is_plain_reply(hook_t *ctx, const struct packet *pkt, const struct test_packet *probe)
{
	const struct destination *to =
		find_destination(pkt, &(struct ip){ .version = probe->ip_version, .destination = probe->source });

	return to && to->meaning == MEANS_NOTHING && pkt->network == ETH_HLEN && !has_hidden_tag(ctx);
}

/* UDP for the reflector's port. The reply goes on as a packet that the node itself sends. */
STEP answer_probe(hook_t *ctx, struct packet *pkt)
{
	struct test_packet probe = {};

	if (!pkt)
		return STEP_DROP;
	if (!read_probe(ctx, pkt, &probe))
		return pkt->deferred;
	if (!is_allowed(&probe))
		return STEP_DROP;
	if (settings.reflector_has_key)
		return pkt->deferred;
	probe.arrival = bpf_ktime_get_tai_ns();
	if (unlikely(probe.length >= SHORTEST_PROBE && probe.length < UNAUTHENTICATED_LENGTH) &&
	    !lengthen(ctx, &probe))
		return pkt->deferred;
	if (!reflect_payload(ctx, pkt, &probe))
		return STEP_DROP;
	turn_round(ctx, pkt, &probe);
	pkt->flags = (pkt->flags & IN_SLOW_PATH) | ORIGINATED | HOP_TAKEN | IN_CORE;
	pkt->ingress = settings.slow_path_hook;
	pkt->tenant = pkt->port = pkt->added = 0;
	if (!probe.return_list)
		return is_plain_reply(ctx, pkt, &probe) ? depart(ctx, pkt, STEP_TRANSMIT) : STEP_DISPATCH;
	pkt->flags |= probe.returns_labelled ? LABELLED : 0;
	pkt->argument = probe.return_list;
	return pkt->flags & IN_SLOW_PATH ? STEP_RETURN : hand_over(ctx, pkt, STEP_RETURN);
}

#ifndef HOOK_XDP
STEP send_on_return_path(hook_t *ctx, struct packet *pkt)
{
	const struct encapsulation *list = pkt ? bpf_map_lookup_elem(&return_lists, &pkt->argument) : NULL;
	struct cargo cargo = {};
	enum step next;

	if (!list)
		return drop(ctx, pkt, REASON_NO_ROUTE);
	next = weigh(ctx, pkt, &cargo);
	return next == STEP_ENCAPSULATE ? impose(ctx, pkt, list, &cargo) : next;
}

/* The payload behind a `struct test_packet` that the agent's socket has received. */
static __always_inline bool answer_for_socket(hook_t *ctx, struct test_packet *probe)
{
	const struct interface *in = bpf_map_lookup_elem(&interfaces, &probe->ingress);
	struct packet pkt = { .flags = IN_CORE, .tenant = in ? in->tenant : 0, .port = in ? in->port : 0 };

	if (!is_allowed(probe))
		return false;
	if (!settings.reflector_has_key || probe->is_authentic)
		return reflect_payload(ctx, &pkt, probe);
	count_reflection(REFLECTION_AUTHENTICATION_FAILED);
	return false;
}
#endif
