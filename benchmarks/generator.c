// SPDX-License-Identifier: BSD-3-Clause
/*
 * generator IFINDEX < frame
 * Sends the frame for a second, as fast as a packet socket can, and prints how many it offered.
 */
#define _GNU_SOURCE
#include <linux/if_packet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>

#define BATCH 64

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **arguments)
{
	static unsigned char frame[512];
	static struct mmsghdr messages[BATCH];
	struct sockaddr_ll device = { .sll_family = AF_PACKET, .sll_ifindex = atoi(arguments[1]) };
	struct iovec whole = { frame, fread(frame, 1, sizeof(frame), stdin) };
	int out = socket(AF_PACKET, SOCK_RAW, 0), on = 1;
	long offered = 0;

	if (bind(out, (struct sockaddr *)&device, sizeof(device)) ||
	    setsockopt(out, SOL_PACKET, PACKET_QDISC_BYPASS, &on, sizeof(on)))
		return 1;
	for (int i = 0; i < BATCH; i++)
		messages[i].msg_hdr = (struct msghdr){ .msg_iov = &whole, .msg_iovlen = 1 };
	for (double end = now() + 1; now() < end;) {
		int sent = sendmmsg(out, messages, BATCH, 0);

		/* A frame that finds the router's ring full is dropped, and ends the batch. */
		sent = sent < 0 ? 0 : sent;
		offered += sent + (sent < BATCH);
	}
	return printf("%ld\n", offered) < 0;
}
