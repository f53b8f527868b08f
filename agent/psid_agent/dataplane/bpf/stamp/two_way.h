/* SPDX-License-Identifier: BSD-3-Clause */
/* Tells two-way STAMP from the rest of the UDP that is addressed to this node. */
#pragma once

#include "stamp/reflector.h"

STEP take_two_way(hook_t *ctx, struct packet *pkt)
{
	const struct udphdr *udp;
	struct ip ip;

	if (!pkt)
		return STEP_DROP;
	if (!parse_ip(ctx, pkt->network, pkt->protocol, &ip) ||
	    !(udp = header_at(ctx, pkt->network + ip.header_length, struct udphdr)))
		return pkt->deferred;
	return udp->dest && udp->dest == bpf_htons(settings.reflector_port) ? STEP_REFLECT : pkt->deferred;
}
