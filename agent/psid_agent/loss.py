"""Exact loss, and one-way delay, of live traffic on paths that swap between two PSIDs.

for period in loss.measure([headend, transit, egress]):  # each a remote.Target
    print(period.number, period.lost, period.lost_between)
"""

from psid_agent.client.loss import SUBTREE, Link, Period, compare, measure

__all__ = ["SUBTREE", "Link", "Period", "compare", "measure"]
