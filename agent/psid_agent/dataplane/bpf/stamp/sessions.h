/* SPDX-License-Identifier: BSD-3-Clause */
/*
 * A STAMP sender's books: what sending a probe and getting one back do to its figures and alarms.
 * The inputs are book_probe, book_deadline and book_reply, and none of them reads a clock to decide.
 */
#pragma once

#include "stamp/timestamps.h"

#define SATURATED (1U << 30)
#define CLOCK_STEP 50000 /* nanoseconds; two readings of the clocks differ by less */
#define GRACE 4000000 /* nanoseconds that the last of N probes gets, beyond two round trips */

/* The start of the STAMP packet (RFC 8972, figures 1 and 3). */
struct unauthenticated {
	__be32 sequence;
	struct timestamp t1;
	__be16 error_estimate;
	__be16 ssid;
};

#define AUTHENTICATED_T1_AT 16
#define AUTHENTICATED_SSID_AT 26

struct session {
	const struct probe *probe;
	struct probe_state *state;
	struct probe_statistics *statistics;
};

static __always_inline bool find_session(__u32 ssid, struct session *session)
{
	session->probe = bpf_map_lookup_elem(&probes, &ssid);
	if (!session->probe)
		return false;
	session->state = bpf_map_lookup_elem(&probe_states, &ssid);
	if (!session->state)
		return false;
	session->statistics = bpf_map_lookup_elem(&probe_statistics, &ssid);
	return session->statistics;
}

/* Of TAI from CLOCK_MONOTONIC. An interrupt between the two readings would pass for a step. */
__noinline __u64 clock_offset(void)
{
	__u64 before, tai, after;

	for (int tries = 0; tries < 3; tries++) {
		before = bpf_ktime_get_ns();
		tai = bpf_ktime_get_tai_ns();
		after = bpf_ktime_get_ns();
		if (after - before < CLOCK_STEP)
			break;
	}
	return tai - after;
}

/* From here on, the functions are called with the lock held, unless they take it. */

static __always_inline void watch_clock(struct probe_state *state, __u64 offset)
{
	if (offset - state->clock_offset + CLOCK_STEP > 2 * CLOCK_STEP)
		state->since_step = 0;
	state->clock_offset = offset;
}

static __always_inline __u8 *answered_byte(struct probe_state *state, __u32 sequence)
{
	return &state->answered[sequence % MAX_PROBE_WINDOW / 8];
}

static __always_inline bool is_answered(struct probe_state *state, __u32 sequence)
{
	return *answered_byte(state, sequence) >> sequence % 8 & 1;
}

/* Whether the probe that was sent `age` probes ago, if there was one, has had no reply. */
static __always_inline bool is_missing(struct probe_state *state, __u32 age)
{
	return age <= state->sent && !is_answered(state, state->next_sequence - age);
}

static __always_inline void set_alarm(struct probe_state *state, enum alarm alarm, bool is_raised)
{
	state->alarms = is_raised ? state->alarms | alarm : state->alarms & ~alarm;
}

static __always_inline void set_down(struct probe_state *state, bool is_down)
{
	set_alarm(state, ALARM_DOWN, is_down);
	set_alarm(state, ALARM_UP, !is_down);
}

static __always_inline void step_up(__u32 *count)
{
	*count += *count < SATURATED;
}

/* Book one more probe. Only this can make an earlier one count as lost. */
static __always_inline void book_sent(const struct session *session)
{
	const struct probe *probe = session->probe;
	struct probe_state *state = session->state;
	bool is_lost = is_missing(state, probe->patience);

	session->statistics->lost += is_lost;
	session->statistics->sent++;
	if (probe->loss_limit) {
		state->recent_losses += is_lost - is_missing(state, probe->patience + probe->loss_window);
		set_alarm(state, ALARM_LOSS, state->recent_losses >= probe->loss_limit);
	}
	*answered_byte(state, state->next_sequence) &= ~(1 << state->next_sequence % 8);
	state->next_sequence++;
	step_up(&state->sent);
	step_up(&state->since_step);
	step_up(&state->unanswered);
	step_up(&state->newest_age);
	if (state->unanswered > probe->down_after + probe->patience) /* a restart ends the timer */
		set_down(state, true);
}

/* How long the Nth probe in a row may take. To wait for the next one would cost a whole interval. */
static __always_inline __u64 time_allowed(const struct session *session)
{
	__u64 wait = 2 * session->state->round_trip + GRACE, timeout = session->probe->timeout;

	return session->state->round_trip && wait < timeout ? wait : timeout;
}

/* Number the next probe. Returns the nanoseconds after which book_deadline is due, or 0. */
static __always_inline __u64 book_probe(__u32 ssid, const struct session *session, __u64 offset,
					__be32 *sequence)
{
	struct probe_state *state = session->state;
	__u8 before, after;
	bool is_last;

	bpf_spin_lock(&state->lock);
	before = state->alarms;
	*sequence = bpf_htonl(state->next_sequence);
	watch_clock(state, offset);
	book_sent(session);
	is_last = state->unanswered == session->probe->down_after;
	after = state->alarms;
	bpf_spin_unlock(&state->lock);
	emit_event(EVENT_KIND_ALARMS, ssid, before, after, 0);
	return is_last ? time_allowed(session) : 0;
}

static __always_inline void book_deadline(__u32 ssid)
{
	struct session session;
	__u8 before, after;

	if (!find_session(ssid, &session))
		return;
	bpf_spin_lock(&session.state->lock);
	before = session.state->alarms;
	if (session.state->unanswered >= session.probe->down_after)
		set_down(session.state, true);
	after = session.state->alarms;
	bpf_spin_unlock(&session.state->lock);
	emit_event(EVENT_KIND_ALARMS, ssid, before, after, 0);
}

__noinline __u32 bucket_of(__u64 delay)
{
	__u32 exponent = 0;

	if (delay < 8 << 7)
		return 0;
	for (delay >>= 7; delay >= 16 && exponent < DELAY_BUCKETS / 8; delay >>= 1)
		exponent++;
	return 8 * exponent + delay % 8;
}

static __always_inline void book_delay(struct delays *delays, __u64 delay, __u64 bucket)
{
	if (delays->count)
		delays->variation_sum += delay > delays->last ? delay - delays->last :
								delays->last - delay;
	if (!delays->count || delay < delays->minimum)
		delays->minimum = delay;
	if (delay > delays->maximum)
		delays->maximum = delay;
	delays->count++;
	delays->last = delay;
	delays->sum += delay;
	barrier_var(bucket);
	if (bucket < DELAY_BUCKETS && ++delays->buckets[bucket] > SATURATED)
		for (int i = 0; i < DELAY_BUCKETS; i++)
			delays->buckets[i] /= 2;
}

/* The alarm is raised by M in a row over a threshold, and cleared by M in a row that are not. */
static __always_inline void judge_delay(const struct probe *probe, struct probe_state *state,
					__u64 delay)
{
	bool is_over;

	if (!state->least_delay || delay < state->least_delay)
		state->least_delay = delay;
	is_over = (probe->delay_limit && delay > probe->delay_limit) ||
		  (probe->delay_percentage &&
		   100 * (delay - state->least_delay) > probe->delay_percentage * state->least_delay);
	if (is_over == !!(state->alarms & ALARM_DELAY)) {
		state->delay_streak = 0;
	} else if (++state->delay_streak >= probe->delay_count) {
		state->delay_streak = 0;
		set_alarm(state, ALARM_DELAY, is_over);
	}
}

/* Book a reply. False unless it is the first to its probe, and in time. */
static __always_inline bool book_received(const struct session *session, __u32 sequence)
{
	struct probe_statistics *statistics = session->statistics;
	struct probe_state *state = session->state;
	__u32 age = state->next_sequence - sequence;
	bool is_known = age && age <= state->sent && age <= MAX_PROBE_WINDOW;

	if (is_known && is_answered(state, sequence)) {
		statistics->duplicate++;
		return false;
	}
	if (!is_known || age > session->probe->patience) {
		statistics->late++;
		return false;
	}
	*answered_byte(state, sequence) |= 1 << sequence % 8;
	statistics->received++;
	if (age > state->newest_age + 1)
		statistics->reordered++;
	else
		state->newest_age = age - 1;
	state->unanswered = 0;
	set_down(state, false);
	return true;
}

static __always_inline struct timestamp timestamp_at(const struct reply *reply, __u64 offset)
{
	struct timestamp found = {};

	barrier_var(offset);
	if (offset <= sizeof(reply->payload) - sizeof(found))
		__builtin_memcpy(&found, &reply->payload[offset], sizeof(found));
	return found;
}

/* The one-way delay, or a negative number. Nothing outside the round trip can be true. */
__noinline __s64 one_way_delay(const struct reply *reply, const struct timestamping *t2,
			       __u32 t1_at, __s64 round_trip)
{
	__s64 delay;

	if (!reply || !t2 || !t2->offset)
		return -1;
	delay = elapsed(timestamp_at(reply, t1_at), timestamp_at(reply, t2->offset), t2->is_ntp);
	return delay <= round_trip ? delay : -1;
}

/* A reply's delays in nanoseconds. One that cannot be true, or is not known, is negative. */
struct timing {
	__s64 total;
	__s64 round_trip; /* without the reflector's time */
	__s64 one_way, backward;
	__u32 sequence;
};

__noinline int time_loopback(const struct reply *reply, const struct timestamping *t2, __u32 t1_at,
			     struct timing *timing)
{
	if (!reply || !t2 || !timing)
		return 0;
	timing->sequence = bpf_ntohl(*(__be32 *)reply->payload);
	timing->total = elapsed(timestamp_at(reply, t1_at), timestamp_of(reply->arrival, t2->is_ntp), t2->is_ntp);
	timing->round_trip = timing->total;
	timing->one_way = one_way_delay(reply, t2, t1_at, timing->total);
	return 0;
}

/* The reflector may write its two timestamps in the other format. */
__noinline int time_two_way(const struct reply *reply, __u32 is_ntp, struct timing *timing)
{
	const struct reflected *packet;
	bool theirs_is_ntp;
	__s64 held;

	if (!reply || !timing)
		return 0;
	packet = (const struct reflected *)reply->payload;
	theirs_is_ntp = means_ntp(packet->error_estimate);
	held = elapsed(packet->received, packet->sent, theirs_is_ntp);
	timing->sequence = bpf_ntohl(packet->sender_sequence);
	timing->total = elapsed(packet->sender_sent, timestamp_of(reply->arrival, is_ntp), is_ntp);
	timing->round_trip = held < 0 ? -1 : timing->total - held;
	timing->backward = elapsed(packet->sent, timestamp_of(reply->arrival, theirs_is_ntp), theirs_is_ntp);
	timing->one_way = timing->backward < 0 ? -1 : timing->round_trip - timing->backward;
	return 0;
}

/*
 * Since the last reply, so many probes have been sent, and a stateful reflector has numbered so many
 * replies. If its numbers have started again, nothing is known of those in between.
 */
static __always_inline void book_directions(struct two_way_statistics *figures, __s32 probes, __s32 replies)
{
	if (probes < 0) { /* overtaken, and so booked as lost already */
		figures->lost_backward--;
	} else if (replies > 0 && replies - probes < MAX_PROBE_WINDOW) {
		figures->lost_forward += probes - replies;
		figures->lost_backward += replies - 1;
	}
}

/* The counters have 32 bits on the wire. One that has gone back has been cleared. */
static __always_inline void book_traffic(struct two_way_statistics *figures, const struct reply *reply)
{
	__s32 sent = reply->traffic_sent - figures->sent, received = reply->traffic_received - figures->received;

	if (figures->has_counts && sent >= 0 && received >= 0) {
		figures->traffic_sent += sent;
		figures->traffic_received += received;
	}
	figures->sent = reply->traffic_sent;
	figures->received = reply->traffic_received;
	figures->has_counts = true;
}

/* For a reply that has counted as received. */
__noinline int book_two_way(const struct reply *reply, const struct two_way *asked, __s64 backward)
{
	struct two_way_statistics *figures = reply ? bpf_map_lookup_elem(&two_way_statistics, &reply->ssid) : NULL;
	struct probe_state *state = reply ? bpf_map_lookup_elem(&probe_states, &reply->ssid) : NULL;
	__u32 bucket = bucket_of(backward), sequence, number;
	const struct reflected *packet;
	__s32 probes;

	if (!reply || !asked || !figures || !state)
		return 0;
	packet = (const struct reflected *)reply->payload;
	sequence = bpf_ntohl(packet->sender_sequence);
	number = bpf_ntohl(packet->sequence);
	bpf_spin_lock(&state->lock);
	probes = sequence - figures->sequence;
	if (asked->is_stateful && figures->has_reply)
		book_directions(figures, probes, number - figures->reply_number);
	if (probes > 0 || !figures->has_reply) {
		figures->has_reply = true;
		figures->sequence = sequence;
		figures->reply_number = number;
		figures->is_synchronized = !!(packet->error_estimate & bpf_htons(ERROR_ESTIMATE_SYNCHRONIZED));
		if (asked->return_path_at)
			figures->way_back = reply->took_return_path ? WAY_BACK_FOLLOWED : WAY_BACK_NOT_FOLLOWED;
		if (reply->has_counts)
			book_traffic(figures, reply);
	}
	if (backward >= 0)
		book_delay(&figures->backward, backward, bucket);
	bpf_spin_unlock(&state->lock);
	return 0;
}

/* Then the reply counts for nothing. SRv6 delivers a packet whose PSID is unknown; SR-MPLS cannot. */
static __always_inline bool loses_traffic(const struct probe *probe, enum finding finding)
{
	return finding == FINDING_UNKNOWN_SID || finding == FINDING_WRONG_BEHAVIOR ||
	       (finding == FINDING_UNKNOWN_PSID && probe->is_mpls);
}

__noinline int book_reply(const struct reply *reply, __u64 offset)
{
	__u32 one_way_bucket, round_trip_bucket;
	bool is_received, is_timed = false;
	struct timing timing = {};
	struct probe_state *state;
	const struct probe *probe;
	struct session session;
	__u8 before, after, finding;

	if (!reply || !find_session(reply->ssid, &session))
		return 0;
	if (reply->is_forged) {
		__sync_fetch_and_add(&session.statistics->authentication_failed, 1);
		return 0;
	}
	finding = reply->finding <= FINDING_WRONG_FLAG ? reply->finding : FINDING_UNCHECKED;
	probe = session.probe;
	state = session.state;
	if (probe->two_way.port)
		time_two_way(reply, probe->t2.is_ntp, &timing);
	else
		time_loopback(reply, &probe->t2,
			      probe->is_authenticated ? AUTHENTICATED_T1_AT : offsetof(struct unauthenticated, t1),
			      &timing);
	one_way_bucket = bucket_of(timing.one_way);
	round_trip_bucket = bucket_of(timing.round_trip);

	bpf_spin_lock(&state->lock);
	before = state->alarms;
	watch_clock(state, offset);
	state->alarms = (before & ((1 << FINDING_SHIFT) - 1)) | finding << FINDING_SHIFT;
	is_received = !loses_traffic(probe, finding) && book_received(&session, timing.sequence);
	if (is_received) {
		__s64 judged = probe->t2.offset ? timing.one_way : timing.round_trip;

		is_timed = timing.round_trip >= 0 && state->next_sequence - timing.sequence <= state->since_step;
		if (is_timed) {
			state->round_trip = timing.total;
			book_delay(&session.statistics->round_trip, timing.round_trip, round_trip_bucket);
		}
		if (is_timed && timing.one_way >= 0)
			book_delay(&session.statistics->one_way, timing.one_way, one_way_bucket);
		if (is_timed && judged >= 0)
			judge_delay(probe, state, judged);
		if (!is_timed || (timing.one_way < 0 && (probe->t2.offset || probe->two_way.port)))
			session.statistics->untimed++;
	}
	after = state->alarms;
	bpf_spin_unlock(&state->lock);
	if (is_received && probe->two_way.port)
		book_two_way(reply, &probe->two_way, is_timed && timing.one_way >= 0 ? timing.backward : -1);
	emit_event(EVENT_KIND_ALARMS, reply->ssid, before, after, 0);
	return 0;
}

static __always_inline void account_reply(const struct reply *reply)
{
	book_reply(reply, clock_offset());
}
