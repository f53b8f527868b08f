/* SPDX-License-Identifier: BSD-3-Clause */
/* Asking the kernel's FIB. */
#pragma once

#include "lib/wire.h"

#define AF_INET 2
#define AF_INET6 10
#define IN_TABLE (BPF_FIB_LOOKUP_DIRECT | BPF_FIB_LOOKUP_TBID)

static __always_inline bool leads_out(long result)
{
	return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH;
}

/* Fill in all that a rule or the multipath hash may look at. */
static __always_inline void describe_flow(hook_t *ctx, __u32 offset, const struct ip *ip,
					  __u32 ingress, __u32 length, struct bpf_fib_lookup *route)
{
	__be16 *ports = has_ports(ip) ? bytes_at(ctx, offset + ip->header_length, 4) : NULL;

	*route = (struct bpf_fib_lookup){
		.family = ip->version == 6 ? AF_INET6 : AF_INET,
		.l4_protocol = ip->next_header,
		.tot_len = length,
		.ifindex = ingress,
	};
	if (ports) {
		route->sport = ports[0];
		route->dport = ports[1];
	}
	if (ip->version == 6)
		route->flowinfo = ip->flow_label | bpf_htonl(ip->traffic_class << 20);
	else
		route->tos = ip->traffic_class;
	*(struct address *)route->ipv6_src = ip->source;
	*(struct address *)route->ipv6_dst = ip->destination;
}
