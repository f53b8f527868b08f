"""tshark's reading of a frame, as a second opinion beside scapy's."""

import subprocess
import tempfile

from scapy.layers.l2 import Ether
from scapy.utils import wrpcap


def fields(frame, *names, options=()):
    """Each field's values, in the order that they stand in the frame."""
    with tempfile.NamedTemporaryFile(suffix=".pcap") as capture:
        wrpcap(capture.name, [Ether(frame)])
        command = ["tshark", "-r", capture.name, *options, "-Tfields", *(f"-e{n}" for n in names)]
        line = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    columns = line.rstrip("\n").split("\t")
    return {
        name: text.split(",") if text else [] for name, text in zip(names, columns, strict=True)
    }
