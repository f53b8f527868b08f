/* SPDX-License-Identifier: BSD-3-Clause */
/* What is known of a packet as it goes from step to step, and how its bytes are reached. */
#pragma once

#include <linux/if_ether.h>

#include "lib/cache.h"

#define IPV4 bpf_htons(ETH_P_IP)
#define IPV6 bpf_htons(ETH_P_IPV6)
#define MPLS bpf_htons(ETH_P_MPLS_UC)

/* No header is looked for further into a frame than this. */
#define MAX_HEADER_OFFSET 4096
#define MAX_PRIORITY_TAGS 4
#define VLAN_ID 0x0fff

/* What to do next. Each step returns one; pipeline.h runs them. */
enum step {
	STEP_DISPATCH,    /* find out what the destination is to this node */
	STEP_ENCAPSULATE, /* send it down the policy `argument` */
	STEP_ORIGINATE,   /* this node sent it; the value is the slow path's MAC address */
	STEP_TRANSMIT,    /* route it out */
	STEP_REJECT,      /* answer it with the ICMP error `error`, whose parameter is `argument` */
	STEP_REPLICA,     /* send it down the segment list `argument` */
	STEP_PROBE,       /* turn it into a STAMP probe of the SSID `argument` */
	STEP_REPLY,       /* it is addressed to its own source, as a returning probe is */
	STEP_FRAGMENT,    /* cut it into fragments of `mtu`, which go on as `error` says */
	STEP_REASSEMBLE,  /* it is a fragment, and this node is its egress */
	STEP_INJECT,      /* the kernel gets it, but not from the interface that it came in on */
	STEP_HAND_OVER,   /* the slow path takes the step `deferred` */
	STEP_COPIED,      /* it is a copy that the protected policy `argument` has made */
	STEP_DECAPSULATE, /* an IP packet starts at `argument`, and goes on by `via` */
	STEP_ENDPOINT,    /* it is addressed to a local SID */
	STEP_ECHO,        /* it is an echo request, and this node is its egress */
	STEP_MISS_SID,    /* it is addressed into a locator of this node, and to no SID */
	STEP_HALT,        /* its labels take it no further, for the reason `argument` */
	STEP_PASS,        /* the end: the kernel gets it */
	STEP_REDIRECTED,  /* the end: it is on its way out */
	STEP_DROP,        /* the end: it was counted, or has served its purpose */
	/* During an upgrade, the old programs hand steps to the new by number. So append only. */
	STEP_TWO_WAY, /* it is UDP for this node; unless it is STAMP's, take the step `deferred` */
	STEP_REFLECT, /* likewise, and it is for the reflector's port */
	STEP_RETURN,  /* it is a STAMP reply, for the return list `argument` */
	STEP_TWO_WAY_REPLY, /* it answers a probe of this node's; its UDP header is at `argument` */
};

enum packet_flag {
	CLAIMED = 1 << 0,        /* no longer as it arrived, so not to be steered */
	HOP_TAKEN = 1 << 1,      /* the outermost hop limit is already decremented */
	PSID_PROCESSED = 1 << 2, /* of the outermost SRH */
	IN_SLOW_PATH = 1 << 3,
	ORIGINATED = 1 << 4, /* by this node, so not to be given back to the kernel to route */
	LABELLED = 1 << 5,   /* SR-MPLS has had a hand in it, and counts its drop */
	REPLICA = 1 << 6,    /* one of the copies that a protected policy makes */
	IN_CORE = 1 << 7,    /* to be routed as the core's packet, wherever it came in */
	OWN_ERROR = 1 << 8,  /* an ICMP error about a packet whose drop has been counted */
	FROM_TABLE = 1 << 9, /* decapsulated into a tenant's table, which `ingress` holds, and steered again */
	NUMBERED = 1 << 10,  /* a copy with a number */
};

struct traffic {
	__u32 packets;
	__u32 octets;
};

/* A packet's place among the marking periods of a path that swaps PSIDs. */
struct mark {
	__u64 periods; /* or 0 */
	__u64 period;  /* its number */
	__u64 time;    /* from the start of the period before */
};

struct macs {
	__u32 words[2 * ETH_ALEN / 4];
};

struct packet {
	__u64 now;           /* by the caches' clock */
	__u64 list;          /* the segment list that counts it once it has left, or 0 */
	struct traffic sent; /* what that list will count */
	struct mark mark;
	struct via via;
	__u32 ingress;   /* ifindex */
	__u32 argument;  /* of the next step */
	__u32 tenant;    /* the routing table of the tenant that it came from, or 0 */
	union {
		__u32 number; /* of a copy, until it is encapsulated */
		__u32 policy; /* from then on, the `argument` with which it first was */
	};
	__u16 mtu;       /* of its path, if that is known */
	__u16 network;   /* offset of the outermost network header */
	__be16 protocol; /* its EtherType */
	__u16 added;     /* the bytes that this node has put in front of the packet it was given */
	__be16 inner;    /* that packet's EtherType */
	__u16 flags;
	__u8 error;
	__u8 deferred;
	__u8 port; /* enum port, of the interface that it came in on */
};

/*
 * A step is a global function, which the verifier checks once and not once for each path that
 * leads to it. In return it takes nothing on trust, not even that `pkt` is not NULL.
 */
#define STEP __noinline enum step

/* Clang does not pass an argument that is not used, and the verifier insists on it. */
#define keep_argument barrier_var

/* The context holds pointers in 32-bit fields. Loaded from C, clang may treat them as integers. */
#define context_pointer(ctx, field)                                              \
	({                                                                       \
		void *pointer;                                                   \
		asm volatile("%0 = *(u32 *)(%1 + %2)"                            \
			     : "=r"(pointer)                                     \
			     : "r"(ctx), "i"(offsetof(typeof(*(ctx)), field)));  \
		pointer;                                                         \
	})
#define frame_start(ctx) context_pointer(ctx, data)
#define frame_end(ctx) context_pointer(ctx, data_end)

#ifdef HOOK_XDP
#include "lib/hook_xdp.h"
#else
#include "lib/hook_tc.h"
#endif

/* The `length` bytes at `offset`, or NULL if the frame ends first. Resizing voids the pointer. */
static __always_inline void *bytes_at(hook_t *ctx, __u64 offset, const __u32 length)
{
	void *start = frame_start(ctx);

	if (!__builtin_constant_p(offset))
		barrier_var(offset); /* or clang may bound one register and add another */
	if (offset > MAX_HEADER_OFFSET)
		return NULL;
	start += offset;
	if (start + length > frame_end(ctx))
		start = NULL;
	barrier_var(start); /* or clang may test the bounds again, and the verifier lose track */
	return start;
}

/* `length` if it is from 1 to `most`, or else 0. Clang would test a copy, which tells Linux 6.12 nothing. */
static __always_inline __u64 bounded(__u64 length, const __u32 most)
{
	length--;
	barrier_var(length);
	if (length >= most)
		return 0;
	barrier_var(length);
	return length + 1;
}

#define header_at(ctx, offset, type) ((type *)bytes_at(ctx, offset, sizeof(type)))

/* Most frames are in one piece, and then the kernel need not be asked for their length. */
static __always_inline bool frame_holds(hook_t *ctx, __u32 length)
{
	return length <= (__u64)(frame_end(ctx) - frame_start(ctx)) || length <= frame_length(ctx);
}

/* Whether more than Ethernet's padding may follow the packet that ends at `length`. */
static __always_inline bool has_trailer(hook_t *ctx, __u32 length)
{
	__u32 linear = frame_end(ctx) - frame_start(ctx);

	return linear != length && linear > ETH_ZLEN && !segment_size(ctx);
}

/* Remove it, or the frame may exceed the next MTU. */
static __always_inline bool trim_trailer(hook_t *ctx, __u32 length)
{
	return !has_trailer(ctx, length) || frame_length(ctx) <= length || cut_tail(ctx, length);
}

/* What becomes of a packet that no policy takes. */
static __always_inline enum step unsteered(const struct packet *pkt)
{
	return pkt->flags & (CLAIMED | ORIGINATED) ? STEP_TRANSMIT : STEP_PASS;
}

/* A priority tag belongs to the link that the frame came in on, and goes once the frame is rebuilt. */
static __always_inline bool untag(hook_t *ctx, struct packet *pkt)
{
	if (!remove_vlan_tags(ctx, pkt->network - ETH_HLEN))
		return false;
	pkt->network = ETH_HLEN;
	return true;
}

/* Record that the network header has been replaced by one of `protocol`. */
static __always_inline bool set_protocol(hook_t *ctx, struct packet *pkt, __be16 protocol)
{
	__be16 *type = header_at(ctx, sizeof(struct macs), __be16);

	if (!type)
		return false;
	*type = pkt->protocol = protocol;
	pkt->flags |= CLAIMED;
	return true;
}

/* Open `length` bytes of room for an outer header of `protocol`. */
static __always_inline bool push_header(hook_t *ctx, struct packet *pkt, __u32 length,
					__be16 protocol)
{
	if (!untag(ctx, pkt) || !grow_front(ctx, length, protocol))
		return false;
	if (!pkt->added)
		pkt->inner = pkt->protocol;
	pkt->added += length;
	pkt->flags |= IN_CORE;
	return set_protocol(ctx, pkt, protocol);
}

/* Remove `length` bytes of outer headers, which leaves one of `protocol` outermost. */
static __always_inline bool pull_header(hook_t *ctx, struct packet *pkt, __u32 length,
					__be16 protocol)
{
	if (!untag(ctx, pkt) || !shrink_front(ctx, length, protocol))
		return false;
	pkt->added = pkt->added > length ? pkt->added - length : 0;
	return set_protocol(ctx, pkt, protocol);
}
