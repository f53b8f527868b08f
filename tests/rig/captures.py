"""Public packet captures, which are not part of the project."""

import os
from pathlib import Path

import pytest
from scapy.utils import rdpcap

from psid_agent import shipped

DIRECTORY = Path(os.environ.get("PSID_CAPTURES", shipped.YANG.parents[1] / "shared/captures"))


def captured(pattern):
    if not DIRECTORY.is_dir():
        pytest.skip(f"no public captures in {DIRECTORY}; set PSID_CAPTURES")
    frames = [frame for file in sorted(DIRECTORY.glob(pattern)) for frame in rdpcap(str(file))]
    assert frames
    return frames
