"""Waiting for what happens in the background."""

import time


def eventually(condition, seconds=10):
    """Return what `condition` gives as soon as that is true, or fail."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(0.02)
    return result
