// SPDX-License-Identifier: BSD-3-Clause
/* A redirect fails after the XDP program has returned, and only these tracepoints tell of it. */
#include "lib/maps.h"

/* The little that is read of the kernel's structs. libbpf finds the offsets. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct net {
	struct {
		unsigned int inum;
	} ns;
};

struct net_device {
	int ifindex;
	struct {
		struct net *net;
	} nd_net;
};
#pragma clang attribute pop

static __always_inline int count_failed(const struct net_device *from, int frames)
{
	const struct cpu_state *cpu = this_cpu();
	__u32 ingress = from->ifindex, reason = REASON_REDIRECT_FAILED;
	struct counters *counters;

	if (!cpu || from->nd_net.net->ns.inum != settings.netns ||
	    (ingress != settings.slow_path_hook && ingress != settings.slow_path &&
	     !bpf_map_lookup_elem(&interfaces, &ingress)))
		return 0;
	if (cpu->is_labelled)
		counters = bpf_map_lookup_elem(&mpls_reasons, &reason);
	else
		counters = bpf_map_lookup_elem(&srv6_reasons, &reason);
	if (counters)
		counters->packets += frames;
	return 0;
}

SEC("tp_btf/xdp_redirect_err")
int psid_refused(__u64 *arguments)
{
	return count_failed((struct net_device *)arguments[0], 1);
}

/* A driver has been given a batch of frames. The fourth argument is how many it did not take. */
SEC("tp_btf/xdp_devmap_xmit")
int psid_not_taken(__u64 *arguments)
{
	int frames = arguments[3];

	return frames > 0 ? count_failed((struct net_device *)arguments[0], frames) : 0;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
