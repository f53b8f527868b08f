"""`psid net render`, as a whole process, on 200 nodes."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import report
from benchmarks.report import Comparison, timed
from psid_agent.lab.agents import PSID
from tests.rig.networks import generated


def run() -> None:
    times = report.in_turns(3, {str(paths): partial(_render, paths) for paths in (500, 5000)})
    report.show(
        "psid net render",
        "seconds",
        [
            Comparison("5,000 paths", times["5000"], "the limit", [30], at_most=1),
            Comparison("5,000 paths", times["5000"], "500 paths", times["500"], at_most=12),
        ],
    )


def _render(paths: int) -> float:
    with tempfile.TemporaryDirectory() as directory:
        file = Path(directory, "network.yaml")
        file.write_text(generated(200, paths))
        command = [*PSID, "net", "render", str(file), f"--out={directory}"]
        return timed(partial(subprocess.check_output, command))
