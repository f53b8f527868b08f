"""`psid validate`, as a whole process, beside libyang's own parse of the same file."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import commits, report
from benchmarks.report import Comparison, timed
from psid_agent import shipped
from psid_agent.lab.agents import PSID
from psid_agent.validate import libyang

_ROUNDS = 7


def run() -> None:
    table = commits.table(100_000).replace("<psid>", "\n  <psid>")
    with tempfile.TemporaryDirectory() as directory:
        large = Path(directory, "large.xml")
        large.write_text(table)
        rounds = [(_validate(large), timed(partial(libyang.accept, table))) for _ in range(_ROUNDS)]
    ours, floor = zip(*rounds, strict=True)
    small = [_validate(shipped.EXAMPLES / "srv6/headend.xml") for _ in range(_ROUNDS)]
    report.show(
        "psid validate",
        "seconds",
        [
            Comparison("100,000 PSIDs", ours, "libyang's parse", floor, at_most=3),
            Comparison("a small file", small, "half a second", [0.5], at_most=1),
        ],
    )


def _validate(file: Path) -> float:
    return timed(partial(subprocess.check_output, [*PSID, "validate", str(file)]))
