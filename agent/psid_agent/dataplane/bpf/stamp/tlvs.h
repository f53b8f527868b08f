/* SPDX-License-Identifier: BSD-3-Clause */
/* How the two-way reflector answers a probe's TLVs (RFC 8972, RFC 9503). None changes its length. */
#pragma once

#include "lib/counters.h"
#include "mpls/labels.h"
#include "oam/path_check.h"

#define MAX_RETURN_WORDS (4 * (MAX_SEGMENTS + 1))
#define MAX_SUB_TLVS 8

struct tlv {
	__u8 flags, type;
	__be16 length;
};

struct direct_measurement {
	struct tlv header;
	__be32 sender_sent, reflector_received, reflector_sent;
};

static __always_inline void count_reflection(enum reflection what)
{
	struct counters *counters = bpf_map_lookup_elem(&reflections, &(__u32){ what });

	if (counters)
		counters->packets++;
}

/* Of SIDs, or of labels without the rest of their entries. plan/reflector.py works out the same. */
__noinline __u64 return_fingerprint(hook_t *ctx, __u32 at, __u32 words, __u32 type)
{
	__be32 mask = type == RETURN_LABELS ? ~bpf_htonl(ENTRY_NOT_LABEL) : ~0U;
	__u64 hash = type;

	for (__u32 i = 0; i < MAX_RETURN_WORDS && i < words; i++) {
		const __be32 *word = header_at(ctx, at + 4 * i, __be32);

		if (!word)
			return 0;
		hash = hash_word(hash ^ (*word & mask));
		hash ^= hash >> 32;
	}
	return hash;
}

/* Each of these returns the flags that the reply's TLV gets. `at` is where the TLV starts. */

__noinline int answer_sub_tlv(hook_t *ctx, struct test_packet *probe, __u32 at)
{
	const struct tlv *tlv = header_at(ctx, at, struct tlv);
	const __be32 *value = header_at(ctx, at + sizeof(*tlv), __be32);
	const struct return_path *path;
	__u32 length, type;
	__u64 key;

	if (!probe || !tlv)
		return TLV_MALFORMED;
	length = bpf_ntohs(tlv->length);
	type = tlv->type;
	if (type == RETURN_CONTROL_CODE) {
		if (length != sizeof(*value) || !value)
			return TLV_MALFORMED;
		if (*value & bpf_htonl(1)) /* a reply on the same link */
			return TLV_UNRECOGNIZED;
		probe->wants_no_reply = true;
		return 0;
	}
	if (type != RETURN_LABELS && type != RETURN_SIDS) /* a return address may be anybody's */
		return TLV_UNRECOGNIZED;
	if (!length || length & (type == RETURN_SIDS ? sizeof(struct address) - 1 : ENTRY_LENGTH - 1))
		return TLV_MALFORMED;
	if (probe->return_list) /* only the first counts */
		return 0;
	key = return_fingerprint(ctx, at + sizeof(*tlv), length / 4, type);
	path = bpf_map_lookup_elem(&return_paths, &key);
	if (!path || length > 4 * MAX_RETURN_WORDS || probe->returns_by_ip)
		return TLV_UNRECOGNIZED;
	probe->return_list = path->list;
	probe->return_counters = path->counters;
	probe->returns_labelled = type == RETURN_LABELS;
	return 0;
}

__noinline int set_tlv_flags(hook_t *ctx, __u32 at, __u32 flags)
{
	__u8 *field = header_at(ctx, at, __u8);

	if (field)
		*field = flags;
	return 0;
}

/* Where the TLV at `at` ends. */
__noinline __u32 tlv_end(hook_t *ctx, __u32 at)
{
	const struct tlv *tlv = header_at(ctx, at, struct tlv);

	return at + sizeof(*tlv) + (tlv ? bpf_ntohs(tlv->length) : 0);
}

/* A return path is followed whole or not at all. */
__noinline int answer_return_path(hook_t *ctx, struct test_packet *probe, __u32 at, __u32 end)
{
	int flags = 0;

	if (!probe || probe->names_return_path)
		return TLV_UNRECOGNIZED;
	probe->names_return_path = true;
	at += sizeof(struct tlv);
	if (at == end)
		return TLV_MALFORMED;
	for (int i = 0; i < MAX_SUB_TLVS && at < end && !flags; i++) {
		__u32 next = tlv_end(ctx, at);

		flags = next > end ? TLV_MALFORMED : answer_sub_tlv(ctx, probe, at);
		set_tlv_flags(ctx, at, flags);
		at = next;
	}
	if (!flags && at >= end)
		return 0;
	probe->return_list = probe->return_counters = 0;
	count_reflection(REFLECTION_RETURN_PATH_REFUSED);
	return flags ?: TLV_UNRECOGNIZED;
}

static __always_inline __s64 packets_of_psid(const struct path_check *check, const struct address *psid)
{
	__u32 label = bpf_ntohl(psid->words[0]);

	if (check->p_flag)
		return packets_of(COUNTER_MAP_SRV6_PSIDS, psid->halves[0], psid->halves[1]);
	return packets_of(COUNTER_MAP_MPLS_PSIDS, (struct address){ .words = { label } }.halves[0], 0);
}

/* A probe carries no PSID, so the traffic that counts is that of the PSIDs in its path check. */
__noinline int answer_measurement(hook_t *ctx, const struct test_packet *probe, __u32 at)
{
	struct direct_measurement *counts = header_at(ctx, at, struct direct_measurement);
	const struct path_check *check = probe ? path_check_at(ctx, probe->check_at) : NULL;
	__s64 received, alternate, sent;

	if (!probe || !check || !counts || (received = packets_of_psid(check, &check->psid)) < 0)
		return TLV_UNRECOGNIZED;
	alternate = packets_of_psid(check, &check->alternate);
	sent = packets_of(COUNTER_MAP_LIST_COUNTERS, probe->return_counters, 0);
	counts->reflector_received = bpf_htonl(received + (alternate < 0 ? 0 : alternate));
	counts->reflector_sent = bpf_htonl(sent < 0 ? 0 : sent);
	return 0;
}

struct tlv_walk {
	hook_t *ctx;
	const struct packet *pkt;
	struct test_packet *probe;
};

/* Answer the next TLV. False once there is none, or it is malformed and the rest is to be copied. */
__noinline int answer_tlv(hook_t *ctx, const struct packet *pkt, struct test_packet *probe)
{
	__u32 at, next, end;
	const struct tlv *tlv;
	const __u8 *first;
	int flags;

	if (!pkt || !probe)
		return false;
	at = probe->next_tlv_at;
	end = probe->at + probe->length;
	tlv = header_at(ctx, at, struct tlv);
	first = header_at(ctx, at, __u8);
	if (at >= end || !first)
		return false;
	next = probe->next_tlv_at = tlv_end(ctx, at);
	/* Zeros are no TLV, but the padding of TWAMP Light. */
	if (at + sizeof(*tlv) > end ? !*first : !tlv || !*(__u32 *)tlv)
		return false;
	if (next > end || !tlv) {
		flags = TLV_MALFORMED;
	} else if (tlv->type == TLV_PADDING || (tlv->type == TLV_HMAC && settings.reflector_has_key)) {
		flags = 0;
	} else if (tlv->type == TLV_RETURN_PATH) {
		flags = answer_return_path(ctx, probe, at, next);
	} else if (tlv->type == TLV_DIRECT_MEASUREMENT) {
		flags = next - at == sizeof(struct direct_measurement) ? answer_measurement(ctx, probe, at) :
									 TLV_MALFORMED;
	} else if (path_check_at(ctx, at) && !(pkt->port & PORT_EDGE) && !pkt->tenant) {
		probe->check_at = at;
		judge_path(ctx, pkt, at, probe->at - sizeof(__u16));
		flags = 0;
	} else {
		flags = TLV_UNRECOGNIZED;
	}
	set_tlv_flags(ctx, at, flags);
	if (flags)
		count_reflection(flags == TLV_MALFORMED ? REFLECTION_MALFORMED_TLVS : REFLECTION_UNRECOGNIZED_TLVS);
	return flags != TLV_MALFORMED;
}

static long on_each_tlv(__u64 index, struct tlv_walk *walk)
{
	if (answer_tlv(walk->ctx, walk->pkt, walk->probe))
		return 0;
	asm volatile(""); /* as in on_each_rule */
	return 1;
}

static __always_inline void answer_tlvs(hook_t *ctx, const struct packet *pkt, struct test_packet *probe)
{
	struct tlv_walk walk = { ctx, pkt, probe };

	probe->next_tlv_at = probe->at + UNAUTHENTICATED_LENGTH;
	probe->returns_by_ip |= pkt->port & PORT_EDGE || pkt->tenant; /* it is from outside the domain */
	bpf_loop(LONGEST_REFLECTED / sizeof(struct tlv), on_each_tlv, &walk, 0);
}
