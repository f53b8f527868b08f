/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * A probe cannot go to a list's last SID with its PSID, or it would be counted and delivered as
 * traffic. It names both in a `struct path_check`, and the egress writes what it would make of them.
 */
#pragma once

#include <linux/udp.h>

#include "lib/next_hops.h"
#include "srv6/psid.h"

/* What Linux's own routes make of an IPv6 address, as a result of bpf_fib_lookup. */
__noinline int route_result(hook_t *ctx, const struct packet *pkt, __u32 address_at)
{
	struct bpf_fib_lookup route __attribute__((aligned(8))) = { .family = AF_INET6 };
	const struct address *address = header_at(ctx, address_at, struct address);

	if (!pkt || !address)
		return -1;
	route.ifindex = routed_from(pkt);
	*(struct address *)route.ipv6_dst = *address;
	return bpf_fib_lookup(ctx, &route, sizeof(route), 0);
}

__noinline enum finding judge_sid(hook_t *ctx, __u32 at)
{
	const struct path_check *check = header_at(ctx, at, struct path_check);
	const struct local_sid *sid = check ? longest_match(&local_sids, 6, &check->sid) : NULL;

	if (!check || !sid || sid->behavior == BEHAVIOR_UNASSIGNED || sid->is_external)
		return FINDING_UNKNOWN_SID;
	if (check->decapsulates && !(sid->flavors & FLAVOR_USD) &&
	    (sid->behavior == BEHAVIOR_END || sid->behavior == BEHAVIOR_END_X ||
	     sid->behavior == BEHAVIOR_END_B6_ENCAPS))
		return FINDING_WRONG_BEHAVIOR;
	return FINDING_PASSED;
}

static __always_inline bool lacks_psid(const struct path_check *check, const struct address *psid)
{
	const struct local_label *local;
	__u32 label = bpf_ntohl(psid->words[0]);

	if (!psid->halves[0] && !psid->halves[1])
		return false;
	if (check->p_flag)
		return !bpf_map_lookup_elem(&srv6_psids, psid);
	local = bpf_map_lookup_elem(&local_labels, &label);
	return local || !bpf_map_lookup_elem(&mpls_psids, &label); /* a learned one is not popped */
}

__noinline enum finding judge_psid(hook_t *ctx, __u32 at)
{
	const struct path_check *check = header_at(ctx, at, struct path_check);

	if (!check)
		return FINDING_UNCHECKED;
	if (check->p_flag && check->psid.halves[0] &&
	    (!settings.p_flag_processing || check->p_flag != settings.p_flag))
		return FINDING_WRONG_FLAG;
	return lacks_psid(check, &check->psid) || lacks_psid(check, &check->alternate) ?
		       FINDING_UNKNOWN_PSID : FINDING_PASSED;
}

static __always_inline struct path_check *path_check_at(hook_t *ctx, __u32 at)
{
	struct path_check *check = header_at(ctx, at, struct path_check);

	return at && check && check->type == PATH_CHECK_TYPE && !check->length[0] &&
			       check->length[1] == sizeof(*check) - offsetof(struct path_check, verdict) ?
		       check : NULL;
}

/* Into the check at `at`, if there is one that has none yet. */
__noinline int write_verdict(hook_t *ctx, __u32 at, __u32 checksum_at, __u32 verdict)
{
	struct path_check *check = path_check_at(ctx, at);
	__u16 *checksum = header_at(ctx, checksum_at, __u16);

	if (!check || !checksum || check->verdict)
		return 0;
	check->verdict = verdict;
	patch_checksum(ctx, checksum_at, checksum, bpf_htons((__u8)verdict << 8));
	return 0;
}

static __always_inline void judge_path(hook_t *ctx, const struct packet *pkt, __u32 at, __u32 checksum_at)
{
	const struct path_check *check = path_check_at(ctx, at);
	enum finding finding = FINDING_PASSED;

	if (!check)
		return;
	if (check->sid.halves[0] || check->sid.halves[1])
		finding = judge_sid(ctx, at);
	if (finding == FINDING_UNKNOWN_SID && /* unless Linux runs it */
	    route_result(ctx, pkt, at + offsetof(struct path_check, sid)) == BPF_FIB_LKUP_RET_UNSUPP_LWT)
		finding = FINDING_PASSED;
	write_verdict(ctx, at, checksum_at, finding == FINDING_PASSED ? judge_psid(ctx, at) : finding);
}

/* Where the STAMP probe with its UDP header at `udp_at` has its check, or 0. */
static __always_inline __u32 probe_check_at(hook_t *ctx, __u32 udp_at)
{
	const struct udphdr *udp = header_at(ctx, udp_at, struct udphdr);
	__u32 at;

	if (!udp_at || !udp || udp->dest != bpf_htons(STAMP_PORT))
		return 0;
	at = sizeof(*udp) + (udp->source == bpf_htons(AUTHENTICATED_PORT) ? AUTHENTICATED_LENGTH :
									    UNAUTHENTICATED_LENGTH);
	return at + sizeof(struct path_check) <= bpf_ntohs(udp->len) ? udp_at + at : 0;
}

__noinline int judge_probe(hook_t *ctx, const struct packet *pkt, __u32 udp_at)
{
	__u32 at = probe_check_at(ctx, udp_at);

	if (at)
		judge_path(ctx, pkt, at, udp_at + offsetof(struct udphdr, check));
	return 0;
}
