// SPDX-License-Identifier: BSD-3-Clause
/* The baseline for both reflectors: a STAMP reflector on a UDP socket, in batches, with no session state. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define BATCH 64

int main(void)
{
	struct sockaddr_in6 own = { .sin6_family = AF_INET6, .sin6_port = htons(862) }, peers[BATCH];
	int udp = socket(AF_INET6, SOCK_DGRAM, 0), room = 1 << 24;
	unsigned char payloads[BATCH][44];
	struct mmsghdr messages[BATCH];
	struct iovec parts[BATCH];

	if (setsockopt(udp, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof(room)) ||
	    setsockopt(udp, SOL_SOCKET, SO_SNDBUFFORCE, &room, sizeof(room)) ||
	    bind(udp, (struct sockaddr *)&own, sizeof(own)))
		return 1;
	for (int i = 0; i < BATCH; i++) {
		parts[i] = (struct iovec){ payloads[i], sizeof(payloads[i]) };
		messages[i].msg_hdr = (struct msghdr){ .msg_name = &peers[i],
						       .msg_namelen = sizeof(peers[i]),
						       .msg_iov = &parts[i],
						       .msg_iovlen = 1 };
	}
	for (int count; (count = recvmmsg(udp, messages, BATCH, MSG_WAITFORONE, NULL)) > 0;) {
		for (int i = 0; i < count; i++) {
			struct timespec now;

			clock_gettime(CLOCK_TAI, &now);
			memcpy(&payloads[i][16], (uint32_t[]){ htonl(now.tv_sec), htonl(now.tv_nsec) }, 8);
		}
		sendmmsg(udp, messages, count, 0);
	}
	return 1;
}
