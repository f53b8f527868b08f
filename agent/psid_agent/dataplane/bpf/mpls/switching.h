/* SPDX-License-Identifier: BSD-3-Clause */
/* What this node does with the label on top, and SR-MPLS Path Segments (RFC 9545). */
#pragma once

#include "lib/admission.h"
#include "lib/headend.h"
#include "mpls/labels.h"
#include "oam/lsp_ping.h"
#include "stamp/loopback.h"
#include "protection/memberships.h"

#define NO_TRAFFIC ~0U /* the octets of an echo request */

/* Count under `label`, if it is a PSID. False if not. */
static __always_inline bool count_label(hook_t *ctx, const struct packet *pkt, __u32 label, __u32 octets)
{
	struct counters *counters = bpf_map_lookup_elem(&mpls_psids, &(__u32){ label });

	if (!counters || octets == NO_TRAFFIC)
		return counters;
	count(pkt, counters, (struct traffic){ 1, octets });
	if (settings.has_marking)
		count_marked(&(struct psid_key){ .label = label }, 1, octets);
	return true;
}

/* What follows the entry at `offset`. */
static __always_inline __u32 octets_below(hook_t *ctx, __u32 offset, struct entry entry)
{
	__u32 below = offset + ENTRY_LENGTH, payload = entry.is_bottom ? below : stack_end(ctx, below);

	return is_lsp_ping(ctx, payload) ? NO_TRAFFIC : payload_end(ctx, payload) - below;
}

/* Whether the entry at `offset` is the last but for an entropy label, and so no outer path's. */
__noinline int ends_stack(hook_t *ctx, __u32 offset)
{
	__u32 below = stack_end(ctx, offset) - offset - ENTRY_LENGTH;
	struct entry next;

	return !below || (below == 2 * ENTRY_LENGTH && read_entry(ctx, offset + ENTRY_LENGTH, &next) &&
			  next.label == LABEL_ELI);
}

/* Whether a protection group takes this packet from another path. Its stack ends at `end`. */
static __always_inline bool is_spare_label(hook_t *ctx, struct packet *pkt, __u32 label, __u32 end)
{
	__u32 number = control_word(ctx, end);
	enum choice_of_group choice = ask_group(pkt, &(struct psid_key){ .label = label }, 1, number);

	if (choice == CHOSEN && number)
		pkt->flags |= NUMBERED;
	return choice == SPARE;
}

/* In transit: count the learned PSIDs from `offset` down. An entropy label is no label. */
__noinline int count_learned(hook_t *ctx, const struct packet *pkt, __u32 offset)
{
	struct entry entry = {};
	bool is_entropy = false;

	for (int i = 0; pkt && i < MAX_STACK && !entry.is_bottom && read_entry(ctx, offset, &entry); i++) {
		const struct local_label *local = find_label(pkt->now, entry.label);

		if (!is_entropy && local && local->action == ACTION_LEARNED)
			count_label(ctx, pkt, entry.label, octets_below(ctx, offset, entry));
		is_entropy = !is_entropy && entry.label == LABEL_ELI;
		offset += ENTRY_LENGTH;
	}
	return 0;
}

static __always_inline void process_in_transit(hook_t *ctx, struct packet *pkt, __u32 offset)
{
	if (settings.mpls_intermediate && !(pkt->flags & PSID_PROCESSED))
		count_learned(ctx, pkt, offset);
	pkt->flags |= PSID_PROCESSED;
}

/* Remove `count` entries. Their `ttl` goes down the stack, but not into the IP packet. */
STEP pop_entries(hook_t *ctx, struct packet *pkt, __u32 count, __u32 ttl)
{
	struct entry last, next;
	__be16 protocol = MPLS;
	__u32 below;

	if (!pkt)
		return STEP_DROP;
	below = pkt->network + count * ENTRY_LENGTH;
	if (!read_entry(ctx, below - ENTRY_LENGTH, &last))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (last.is_bottom) {
		struct ip ip;

		if (pkt->flags & NUMBERED)
			below = payload_start(ctx, below);
		protocol = payload_protocol(ctx, below);
		if (!protocol)
			return drop(ctx, pkt, REASON_UNSUPPORTED_PAYLOAD);
		if (!parse_ip(ctx, below, protocol, &ip) || !is_whole(ctx, below, &ip))
			return drop(ctx, pkt, REASON_MALFORMED);
		pkt->flags &= ~(PSID_PROCESSED | NUMBERED);
	} else if (read_entry(ctx, below, &next) && next.ttl > ttl) {
		next.ttl = ttl;
		write_entry(ctx, below, &next);
	}
	if (!pull_header(ctx, pkt, below - pkt->network, protocol))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	return STEP_DISPATCH;
}

/* The egress counts its PSID, the last of the top `count` entries, and must pop it. */
static __always_inline enum step end_path(hook_t *ctx, struct packet *pkt, __u32 count,
					  struct entry psid)
{
	__u32 at = pkt->network + (count - 1) * ENTRY_LENGTH, octets = octets_below(ctx, at, psid);

	if (!count_label(ctx, pkt, psid.label, octets))
		return halt(pkt, REASON_UNKNOWN_LABEL, count - 1);
	if (octets == NO_TRAFFIC && ends_stack(ctx, at))
		return halt(pkt, REASON_ECHO_REQUESTS, count - 1);
	if (settings.has_groups && octets != NO_TRAFFIC &&
	    is_spare_label(ctx, pkt, psid.label, stack_end(ctx, pkt->network)))
		return STEP_DROP;
	return pop_entries(ctx, pkt, count, psid.ttl);
}

/* Whether the entry under `top` can only be a PSID. Popping both at once saves a resize. */
static __always_inline bool psid_follows(hook_t *ctx, const struct packet *pkt, struct entry top,
					 struct entry *next)
{
	if (top.is_bottom || !read_entry(ctx, pkt->network + ENTRY_LENGTH, next))
		return false;
	if (next->ttl > top.ttl)
		next->ttl = top.ttl;
	return next->ttl && next->label >= FIRST_UNRESERVED_LABEL && !find_label(pkt->now, next->label);
}

/* Swap or pop the top label, and send the packet to the label's next hop. */
static __always_inline enum step forward_label(hook_t *ctx, struct packet *pkt, struct entry top,
					       const struct local_label *local)
{
	if (!(pkt->flags & HOP_TAKEN) && !--top.ttl)
		return halt(pkt, REASON_HOP_LIMIT_EXCEEDED, 0);
	if (!top.is_bottom)
		process_in_transit(ctx, pkt, pkt->network + ENTRY_LENGTH);
	pkt->flags |= HOP_TAKEN | CLAIMED;
	pkt->via = local->via;
	if (local->action == ACTION_POP)
		return pop_entries(ctx, pkt, 1, top.ttl) == STEP_DROP ? STEP_DROP : STEP_TRANSMIT;
	top.label = local->argument;
	write_entry(ctx, pkt->network, &top);
	return STEP_TRANSMIT;
}

/* The Timestamp Label is the last of the top `count` entries: timestamp, pop and forward. */
STEP reflect(hook_t *ctx, struct packet *pkt, __u32 count, __u32 ttl)
{
	const struct local_label *local;
	struct entry entry;
	__u32 payload;
	__be16 protocol;

	if (!pkt || !read_entry(ctx, pkt->network + (count - 1) * ENTRY_LENGTH, &entry))
		return drop(ctx, pkt, REASON_MALFORMED);
	local = bpf_map_lookup_elem(&local_labels, &entry.label);
	if (!local || local->action != ACTION_TIMESTAMP)
		return drop(ctx, pkt, REASON_UNKNOWN_LABEL);
	payload = stack_end(ctx, pkt->network);
	protocol = payload_protocol(ctx, payload);
	if (!protocol || !reflect_probe(ctx, pkt, payload, as_payload(protocol == IPV6 ? 6 : 4), &local->t2))
		count_reason(ctx, pkt, REASON_NOT_TIMESTAMPED);
	return pop_entries(ctx, pkt, count, ttl);
}

/* Reserved labels on top. */
static __always_inline enum step special_label(hook_t *ctx, struct packet *pkt, struct entry top)
{
	switch (top.label) {
	case LABEL_IPV4_NULL:
	case LABEL_IPV6_NULL:
		return pop_entries(ctx, pkt, 1, top.ttl);
	case LABEL_ELI:
		return top.is_bottom ? drop(ctx, pkt, REASON_MALFORMED) :
				       pop_entries(ctx, pkt, 2, top.ttl);
	case LABEL_EXTENSION:
		return top.is_bottom ? drop(ctx, pkt, REASON_MALFORMED) :
				       reflect(ctx, pkt, 2, top.ttl);
	case LABEL_GAL: /* OAM is for this host, and is never forwarded (RFC 5586) */
		return top.is_bottom ? STEP_PASS : drop(ctx, pkt, REASON_MALFORMED);
	default:
		return drop(ctx, pkt, REASON_UNKNOWN_LABEL);
	}
}

#ifndef HOOK_XDP
/* Linux will pop the entry at `index` as a PSID. STEP_PASS means that it may. */
STEP observe_psid(hook_t *ctx, struct packet *pkt, __u32 index)
{
	__u32 at, octets;
	struct entry entry;

	if (!pkt || !read_entry(ctx, at = pkt->network + index * ENTRY_LENGTH, &entry))
		return STEP_DROP;
	octets = octets_below(ctx, at, entry);
	if (!count_label(ctx, pkt, entry.label, octets))
		return halt(pkt, REASON_UNKNOWN_LABEL, index);
	if (octets == NO_TRAFFIC)
		return ends_stack(ctx, at) ? halt(pkt, REASON_ECHO_REQUESTS, index) : STEP_PASS;
	return settings.has_groups && ask_group(pkt, &(struct psid_key){ .label = entry.label }, 1, 0) == SPARE ?
		       STEP_DROP : STEP_PASS;
}

/* Linux's own MPLS routes switch this packet. Follow what they will do, and count. */
STEP observe_labels(hook_t *ctx, struct packet *pkt)
{
	struct entry entry = {};
	__u32 offset;

	if (!pkt)
		return STEP_DROP;
	offset = pkt->network;
	for (int i = 0; i < MAX_STACK && !entry.is_bottom; i++, offset += ENTRY_LENGTH) {
		const struct local_label *local;
		enum step step;

		if (!read_entry(ctx, offset, &entry))
			return drop(ctx, pkt, REASON_MALFORMED);
		if (entry.label == LABEL_GAL)
			return STEP_PASS;
		if (entry.ttl <= (i == 0)) /* Linux takes a hop for a local pop too */
			return halt(pkt, REASON_HOP_LIMIT_EXCEEDED, i);
		if (entry.label == LABEL_IPV4_NULL || entry.label == LABEL_IPV6_NULL)
			continue;
		local = bpf_map_lookup_elem(&local_labels, &entry.label);
		if (local && local->action == ACTION_LEARNED)
			return halt(pkt, REASON_UNKNOWN_LABEL, i);
		if (!local && (step = observe_psid(ctx, pkt, i)) != STEP_PASS)
			return step;
		if (local && local->action == ACTION_BINDING)
			count_bound(ctx, pkt, local->argument, offset);
		if (local && (local->action != ACTION_POP || local->via.kind)) {
			process_in_transit(ctx, pkt, offset);
			return STEP_PASS;
		}
	}
	if (is_lsp_ping(ctx, offset))
		return halt(pkt, REASON_ECHO_REQUESTS, 0);
	/* All are popped here, and we will not see what lies beneath again. */
	pkt->deferred = STEP_REPLY;
	return settings.has_two_way ? STEP_TWO_WAY : STEP_REPLY;
}
#endif

STEP switch_labels(hook_t *ctx, struct packet *pkt)
{
	const struct local_label *found;
	struct local_label local; /* a copy, since the labels below are looked up too */
	struct entry top, below;
	enum step next;

	if (!pkt)
		return STEP_DROP;
	if (!(pkt->flags & CLAIMED)) {
		if (!settings.runs_mpls || pkt->tenant)
			return STEP_PASS;
		if (!stack_end(ctx, pkt->network))
			return drop(ctx, pkt, REASON_MALFORMED);
#ifndef HOOK_XDP
		return settings.switches_labels ? hand_over(ctx, pkt, STEP_DISPATCH) : observe_labels(ctx, pkt);
#endif
	}
	if (!read_entry(ctx, pkt->network, &top))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (!top.ttl)
		return drop(ctx, pkt, REASON_HOP_LIMIT_EXCEEDED);
	if (top.label < FIRST_UNRESERVED_LABEL)
		return special_label(ctx, pkt, top);

	if (!(found = find_label(pkt->now, top.label)))
		return end_path(ctx, pkt, 1, top);
	local = *found;
	if (local.action == ACTION_TIMESTAMP)
		return reflect(ctx, pkt, 1, top.ttl);
	if (local.action == ACTION_LEARNED)
		return halt(pkt, REASON_UNKNOWN_LABEL, 0);
	if (local.via.kind >= VIA_KIND_NEIGHBOUR4)
		return forward_label(ctx, pkt, top, &local);

	if (local.action == ACTION_BINDING) {
		process_in_transit(ctx, pkt, pkt->network);
		pkt->argument = local.argument;
	} else if (psid_follows(ctx, pkt, top, &below)) {
		return end_path(ctx, pkt, 2, below);
	}
	next = pop_entries(ctx, pkt, 1, top.ttl);
	if (next == STEP_DROP)
		return next;
	if (local.action == ACTION_BINDING)
		return STEP_ENCAPSULATE;
	if (local.via.kind && top.is_bottom) {
		pkt->via = local.via;
		return arrive_in_table(ctx, pkt);
	}
	return STEP_DISPATCH;
}
