/* SPDX-License-Identifier: BSD-3-Clause */
/* The last step: find the way out in the kernel's FIB, and send the packet. */
#pragma once

#include "lib/edge.h"
#include "lib/fragments.h"
#include "lib/next_hops.h"
#include "oam/lsp_ping.h"

/* Whether a frame in one piece can go to this next hop as it is, and at once. */
static __always_inline bool is_open(const struct next_hop *hop)
{
	return hop->result == BPF_FIB_LKUP_RET_SUCCESS && !hop->is_down && (IS_TC || hop->takes_xdp);
}

/* A frame that is redirected to a driver which does not take it vanishes. */
static __always_inline bool takes_frame(hook_t *ctx, const struct next_hop *hop)
{
	return IS_TC || (is_open(hop) && (hop->takes_xdp_frags || is_in_one_piece(ctx)));
}

/* Send to a neighbour whose MAC address the lookup has found. */
static __always_inline enum step send_frame(hook_t *ctx, struct packet *pkt, const struct next_hop *hop)
{
	struct macs *macs = bytes_at(ctx, 0, ETH_HLEN);

	if (!macs)
		return STEP_DROP;
	*macs = hop->macs;
	*(__be16 *)(macs + 1) = pkt->protocol;
	return redirect(pkt, hop->ifindex);
}

/* In TC the kernel fills in the MAC addresses, and holds the packet until it knows them. */
static __always_inline enum step send(hook_t *ctx, struct packet *pkt, const struct next_hop *hop)
{
#ifdef HOOK_XDP
	return send_frame(ctx, pkt, hop);
#else
	bpf_redirect_neigh(hop->ifindex, (void *)&hop->neighbour, sizeof(hop->neighbour), 0);
	return STEP_REDIRECTED;
#endif
}

static __always_inline enum step leave(hook_t *ctx, struct packet *pkt, const struct ip *ip,
				       const struct next_hop *hop)
{
	if (expires_here(pkt, ip))
		return expire(ctx, pkt);
	if (hop->is_edge && leaks(ctx, pkt))
		return drop(ctx, pkt, REASON_EDGE_EGRESS);
	if (hop->is_down)
		return drop(ctx, pkt, REASON_LINK_DOWN);
	if (!untag(ctx, pkt))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	if (!trim_trailer(ctx, ETH_HLEN + ip->length))
		return hand_over(ctx, pkt, STEP_TRANSMIT);
	take_hop(ctx, pkt, ETH_HLEN, ip->version);
	count_sent(pkt);
	return takes_frame(ctx, hop) ? send(ctx, pkt, hop) : hand_over(ctx, pkt, STEP_TRANSMIT);
}

/* Labels have no route but their next hop, and the kernel cannot hold them for a neighbour. */
STEP transmit_labelled(hook_t *ctx, struct packet *pkt)
{
	const struct next_hop *hop;
	struct question asked;

	if (!pkt || pkt->via.kind < VIA_KIND_NEIGHBOUR4)
		return halt(pkt, REASON_NO_ROUTE, 0);
	asked = ask_for_neighbour(pkt);
	if (!(hop = find_next_hop(ctx, pkt, &asked, frame_length(ctx) - pkt->network)))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	if (hop->result == BPF_FIB_LKUP_RET_FRAG_NEEDED)
		return too_big(ctx, pkt, hop->mtu);
	if (hop->result == BPF_FIB_LKUP_RET_NO_NEIGH)
		return halt(pkt, REASON_NO_NEIGHBOR, 0);
	if (hop->result != BPF_FIB_LKUP_RET_SUCCESS)
		return halt(pkt, REASON_NO_ROUTE, 0);
	if (hop->is_edge)
		return halt(pkt, REASON_EDGE_EGRESS, 0);
	if (hop->is_down)
		return halt(pkt, REASON_LINK_DOWN, 0);
	if (!untag(ctx, pkt))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	count_sent(pkt);
	return takes_frame(ctx, hop) ? send_frame(ctx, pkt, hop) : hand_over(ctx, pkt, STEP_TRANSMIT);
}

/*
 * rp_filter looks a source up as if the node were sending to it, and so finds the slow path if a
 * policy steers that address. Such a packet has to come in from there.
 */
static __always_inline bool is_from_steered(const struct packet *pkt, const struct ip *ip)
{
	const __u32 *policy;

	if (ip->version != 4 || !(pkt->port & PORT_STRICT_RPF) || pkt->port & PORT_IN_VRF)
		return false;
	policy = longest_match(&steering, 4, &ip->source);
	return policy && bpf_map_lookup_elem(&policies, policy);
}

/* Give Linux a packet through the VRF of its table, or else through the slow path's near end. */
STEP inject(hook_t *ctx, struct packet *pkt)
{
#ifdef HOOK_XDP
	return hand_over(ctx, pkt, STEP_INJECT);
#else
	const struct table *table = pkt && pkt->via.kind ? bpf_map_lookup_elem(&tables, &pkt->via.id) : NULL;
	__u32 vrf = table ? table->vrf : 0;

	if (!pkt || !(pkt->flags & IN_SLOW_PATH))
		return hand_over(ctx, pkt, STEP_INJECT);
	if ((table && vrf && store_bytes(ctx, 0, table->mac, ETH_ALEN)))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	count_sent(pkt);
	bpf_redirect(vrf ?: settings.slow_path, BPF_F_INGRESS);
	return STEP_REDIRECTED;
#endif
}

/* Whether `address` is the node's own, as seen from the routing table `id`. */
static __always_inline bool is_local_in(__u32 id, const struct table *table, const struct ip *ip)
{
	const __u32 *policy = table && table->vrf ? tenant_match(id, ip->version, &ip->destination) :
						    longest_match(&steering, ip->version, &ip->destination);

	return policy && *policy == LOCAL_ADDRESS;
}

/*
 * The lookup in a table of the packet's own has not found a known neighbour. Linux would go on to
 * the main table, so it gets only what it cannot send astray. STEP_TRANSMIT means: send it.
 */
STEP miss_in_table(hook_t *ctx, struct packet *pkt, const struct ip *ip, long result)
{
	const struct table *table;
	bool has_vrf;

	if (!pkt || !ip)
		return STEP_DROP;
	table = bpf_map_lookup_elem(&tables, &pkt->via.id);
	has_vrf = table && table->vrf;
	if (is_local_in(pkt->via.id, table, ip) || (has_vrf && result == BPF_FIB_LKUP_RET_UNSUPP_LWT))
		return has_vrf || is_from_steered(pkt, ip) ? inject(ctx, pkt) : STEP_PASS;
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH)
		return STEP_TRANSMIT;
	if (result == BPF_FIB_LKUP_RET_PROHIBIT)
		return reject(ctx, pkt, REASON_NO_ROUTE, ERROR_PROHIBITED, 0);
	if (result == BPF_FIB_LKUP_RET_UNREACHABLE)
		return reject(ctx, pkt, REASON_NO_ROUTE, ERROR_HOST_UNREACHABLE, 0);
	if (result == BPF_FIB_LKUP_RET_NOT_FWDED)
		return reject(ctx, pkt, REASON_NO_ROUTE, ERROR_UNREACHABLE, 0);
	return drop(ctx, pkt, REASON_NO_ROUTE);
}

STEP transmit(hook_t *ctx, struct packet *pkt)
{
	const struct next_hop *hop;
	struct question asked;
	enum step next;
	struct ip ip;
	__u32 length;
	long result;

	if (!pkt)
		return STEP_DROP;
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip))
		return drop(ctx, pkt, REASON_MALFORMED);
	if (!is_routable(ip.version, &ip.source) || !is_routable(ip.version, &ip.destination))
		return drop(ctx, pkt, REASON_NO_ROUTE);
	length = longest_packet(ctx, pkt->network, &ip);
	if (pkt->added && pkt->mtu && length > pkt->mtu)
		return too_big(ctx, pkt, pkt->mtu);

	asked = ask_for_route(ctx, pkt, pkt->network, &ip);
	if (!(hop = find_next_hop(ctx, pkt, &asked, length)))
		return drop(ctx, pkt, REASON_NO_RESOURCES);
	result = hop->result;
	if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED) {
		if (expires_here(pkt, &ip))
			return expire(ctx, pkt);
		return !pkt->via.kind && ip.may_fragment ? STEP_PASS : too_big(ctx, pkt, hop->mtu);
	}
	if (result != BPF_FIB_LKUP_RET_SUCCESS && pkt->via.kind == VIA_KIND_TABLE &&
	    (next = miss_in_table(ctx, pkt, &ip, result)) != STEP_TRANSMIT)
		return next;
	if (leads_out(result))
		return leave(ctx, pkt, &ip, hop);
	if (pkt->via.kind)
		return drop(ctx, pkt, REASON_NO_ROUTE);

	/* Linux runs its own tunnels, delivers what is for this node, and calls the rest unreachable. */
	if (is_local_address(ip.version, &ip.destination) && is_from_steered(pkt, &ip))
		return deliver_locally(pkt, &ip, STEP_INJECT);
	if (is_local_address(ip.version, &ip.destination)) {
		count_sent(pkt);
		return deliver_locally(pkt, &ip, STEP_PASS);
	}
	if (result == BPF_FIB_LKUP_RET_UNSUPP_LWT)
		count_sent(pkt);
	else if (is_echo_request(ctx, pkt)) /* traffic may have used up the errors that Linux sends */
		return reject(ctx, pkt, REASON_NO_ROUTE, ERROR_UNREACHABLE, 0);
	else
		count_reason(ctx, pkt, REASON_NO_ROUTE);
	pkt->list = 0;
	return STEP_PASS;
}
