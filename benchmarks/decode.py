"""`psid decode` on a million packets, beside tshark printing the same fields."""

import struct
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from benchmarks import report
from benchmarks.report import Comparison, timed
from psid_agent.lab.agents import PSID
from tests.rig.packets import FAR, FAR_PSID, NEXT, srv6

_PACKETS = 1_000_000
_PSIDS = 1_000
_ROUNDS = 1  # tshark takes minutes
_FILE_HEADER = 24


def run() -> None:
    with tempfile.TemporaryDirectory() as directory:
        capture = Path(directory, "million.pcap")
        _write(capture)
        fields = "-eipv6.routing.srh.flags", "-eipv6.routing.srh.addr", "-eipv6.plen"
        commands = {
            "ours": [*PSID, "decode", str(capture)],
            "tshark": ["tshark", "-n", "-r", str(capture), "-Tfields", *fields],
        }
        times = report.in_turns(_ROUNDS, {n: partial(_seconds, c) for n, c in commands.items()})
    row = Comparison("a million packets", times["ours"], "tshark -T fields", times["tshark"], 1)
    report.show("psid decode", "seconds", [row])


def _write(capture: Path) -> None:
    link = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    wrpcap(str(capture), [link / srv6([NEXT, FAR], FAR_PSID)])
    written = capture.read_bytes()
    start, record = written[:_FILE_HEADER], written[_FILE_HEADER:]
    psid_end = 16 + 14 + 40 + 8 + 3 * 16
    records = (
        record[: psid_end - 2] + struct.pack("!H", n) + record[psid_end:] for n in range(_PSIDS)
    )
    capture.write_bytes(start + b"".join(records) * (_PACKETS // _PSIDS))


def _seconds(command: list[str]) -> float:
    quiet = subprocess.DEVNULL
    return timed(partial(subprocess.run, command, stdout=quiet, stderr=quiet, check=True))
