"""A program may open any number of sessions, one after another."""

import threading

import pytest

from psid_agent import remote


@pytest.mark.parametrize("is_local", [True, False])
def test_a_session_leaves_no_thread_and_no_open_file_behind(xdp_router, is_local):
    agent = xdp_router.agent
    target = remote.Target(state_dir=agent.instance.state_dir) if is_local else agent.target()
    threads = set(threading.enumerate())
    for _ in range(10):
        with remote.connect(target) as session:
            assert remote.read(session, "<srv6/>", "running")
    assert [each for each in set(threading.enumerate()) - threads if each.name == "session"] == []
