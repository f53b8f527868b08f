"""A confirmed commit's rollback reaches the dataplane, however it comes about."""

import signal

from tests.rig.commands import psid
from tests.rig.documents import document, edit, psids
from tests.rig.operations import call
from tests.rig.packets import DT46, NEW_PSID, PSID, srv6
from tests.rig.rpc_errors import refused
from tests.rig.waiting import eventually


def try_out(session, *ids, **options):
    session.edit_config(edit(srv6={"psid": psids(*ids or [NEW_PSID])}), target="candidate")
    session.commit(confirmed=True, **options)


def rolls_back(server):
    eventually(lambda: NEW_PSID not in server.stored())
    return not server.counts(NEW_PSID)


def test_a_confirmed_commit_stays(server):
    with server.agent.connect() as session:
        try_out(session, timeout="60")
        session.commit()
    assert server.counts(NEW_PSID)


def test_expiry_rolls_back_and_keeps_other_counters(server):
    server.forward(srv6([DT46], PSID))
    try_out(server.session, timeout="2")
    assert server.counts(NEW_PSID)
    assert rolls_back(server)
    assert server.counted() == {PSID: 1}


def test_expiry_rolls_back_while_its_session_has_running_locked(server, other):
    with other.locked("running"):
        try_out(other, timeout="1")
        assert rolls_back(server)


def test_the_end_of_its_session_rolls_back(server):
    with server.agent.connect() as session:
        try_out(session)
        assert server.counts(NEW_PSID)
    assert rolls_back(server)


def test_cancel_rolls_back_to_before_the_first_of_several(server):
    try_out(server.session)
    try_out(server.session, "2001:db8:c:f004::")
    server.session.cancel_commit()
    assert rolls_back(server)
    assert len(server.stored()) == 2


def test_another_session_can_neither_confirm_nor_cancel_nor_lock(server, other):
    try_out(other)
    for attempt in (server.session.commit, server.session.cancel_commit):
        with refused("in-use", "operation-failed", "invalid-value"):
            attempt()
    with refused("lock-denied"):
        server.session.lock("running")
    other.cancel_commit()


def test_a_persistent_commit_outlives_its_session(server):
    with server.agent.connect() as session:
        try_out(session, persist="token")
    assert server.counts(NEW_PSID)
    with refused("invalid-value"):
        server.session.cancel_commit(persist_id="wrong")
    server.session.cancel_commit(persist_id="token")
    assert rolls_back(server)

    with server.agent.connect() as session:
        try_out(session, persist="token")
    server.session.commit(persist_id="token")
    assert server.counts(NEW_PSID)


def test_a_failed_commit_arms_nothing(server):
    with server.agent.connect() as session:
        with refused("operation-failed"):
            try_out(session, DT46)
        session.discard_changes()
        server.edit(srv6={"psid": psids(NEW_PSID)})
    with server.session.locked("running"):
        pass
    assert server.counts(NEW_PSID)


def test_an_agent_that_died_meanwhile_rolls_back_when_it_starts(own_router):
    try_out(own_router.session, persist="token")
    own_router.agent.stop(signal.SIGKILL)
    own_router.close_session()
    assert rolls_back(own_router.start())


def test_a_confirmation_leaves_another_session_s_draft_in_candidate(builtin):
    with builtin.agent.connect() as session:
        try_out(session)
        deletion = edit(srv6={"psid": psids(PSID, operation="delete")})
        builtin.session.edit_config(deletion, target="candidate")
        session.commit(confirmed=True)
        session.commit()
    assert {PSID, NEW_PSID} <= builtin.stored()
    assert PSID not in builtin.stored("candidate")


def test_a_confirmation_commits_what_its_own_session_has_edited_since(server):
    try_out(server.session)
    deletion = edit(srv6={"psid": psids(PSID, operation="delete")})
    server.session.edit_config(deletion, target="candidate")
    server.session.commit()
    assert PSID not in server.stored()


def test_psid_confirm_never_commits_another_session_s_draft(server, other):
    target = server.agent.target()
    login = f"--host={target.address}", f"--identity={target.identity}"
    login += (f"--known-hosts={target.known_hosts}",)
    change = document(srv6={"psid": psids(NEW_PSID)})
    assert psid("apply", "-", "--confirm=60", *login, input=change).returncode == 0
    other.edit_config(edit(srv6={"psid": psids(PSID, operation="delete")}), target="candidate")

    result = psid("confirm", *login)

    assert PSID not in server.stored("candidate")
    if server.front_end == "netopeer2":  # which cannot confirm without the draft
        assert "not confirmed" in result.stderr
        other.discard_changes()
        result = psid("confirm", *login)
    assert result.stdout == "Confirmed.\n"
    assert {PSID, NEW_PSID} <= server.stored()


def allocate(session):
    return call(session, "allocate-psid", "<locator>main</locator>").findtext("{*}psid")


def test_allocation_works_under_the_caller_s_own_locks_only(builtin):
    session = builtin.session
    with session.locked("running"), session.locked("candidate"):
        assert allocate(session) in builtin.stored()
        with builtin.agent.connect() as other, refused("in-use"):
            allocate(other)


def test_allocation_is_refused_while_a_commit_of_candidate_would_undo_it(server, other):
    first = allocate(server.session)
    other.edit_config(edit(srv6={"psid": psids(NEW_PSID)}), target="candidate")
    with refused("in-use"):
        allocate(server.session)
    other.commit()
    assert {first, allocate(server.session), NEW_PSID} <= server.stored()
    assert len(server.stored()) == 5


def test_allocation_is_refused_while_a_rollback_would_undo_it(builtin):
    try_out(builtin.session)
    with refused("in-use"):
        allocate(builtin.session)
    builtin.session.cancel_commit()
    assert allocate(builtin.session) in builtin.stored()
