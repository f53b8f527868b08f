"""`make bench`, or `make bench ARGS="commits packets"` for some."""

import importlib
import os
import sys
import warnings

SUITES = (
    "packets",
    "rates",
    "stamp",
    "protection",
    "commits",
    "growth",
    "management",
    "readers",
    "churn",
    "learning",
    "validator",
    "network",
    "metrics",
    "decode",
)

warnings.filterwarnings("ignore", module="asyncssh|paramiko|scapy")
if unknown := set(sys.argv[1:]) - set(SUITES):
    sys.exit(f"no benchmark {', '.join(unknown)}; there are: {', '.join(SUITES)}")
print(
    f"Linux {os.uname().release}, {os.cpu_count()} CPUs. Medians, with half the range as spread.\n"
)
for suite in sys.argv[1:] or SUITES:
    importlib.import_module(f"benchmarks.{suite}").run()
