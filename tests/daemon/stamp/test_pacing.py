"""When probes fall due, on a clock of the test's."""

from itertools import pairwise

import pytest

from psid_agent.daemon.stamp.pacing import Rota


@pytest.mark.parametrize(("interval", "sessions"), [(0.01, 100), (0.1, 1), (0.001, 3)])
def test_a_stall_is_made_up_for_without_a_rush(interval, sessions):
    rota, sent = Rota(interval, range(sessions), 0), []
    for tick in range(30_000):
        if not 1_000 <= tick < 3_000:
            sent += [(tick / 10_000, ssid) for ssid in rota.take(tick / 10_000)]
    assert len(sent) == pytest.approx(3 / interval * sessions, abs=sessions)
    times = [time for time, ssid in sent if ssid == 0]
    assert all(later - first > 3 * interval for first, later in zip(times, times[5:], strict=False))
    assert max(b - a for a, b in pairwise(times[-3:])) == pytest.approx(interval, abs=0.0002)
