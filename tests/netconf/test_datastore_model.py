"""Several sessions at once, against a small reference model of RFC 6241.

A configuration is a set of MPLS PSIDs. Those that allocate-psid gives out are never deleted here,
so they have to stay.
"""

from contextlib import ExitStack
from dataclasses import dataclass, field

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from psid_agent.model import NAMESPACE
from tests.rig.documents import document
from tests.rig.raw_netconf import RawClient, error_tag, rpc

SESSIONS = st.integers(0, 2)
DATASTORES = st.sampled_from(["running", "candidate"])
TOKENS = st.sampled_from([None, None, "token"])
FIRST_ALLOCATED = 15000


@dataclass
class Pending:
    owner: int | None
    persist: str | None
    backup: frozenset


@dataclass
class Model:
    """Each operation returns its error-tag, or None."""

    running: frozenset = frozenset()
    draft: frozenset | None = None  # None while candidate mirrors running
    authors: set = field(default_factory=set)
    locks: dict = field(default_factory=dict)
    pending: Pending | None = None

    def read(self, datastore):
        return self.running if datastore == "running" or self.draft is None else self.draft

    def is_barred(self, who, *datastores):
        return any(self.locks.get(datastore, who) != who for datastore in datastores)

    def reset_candidate(self):
        self.draft, self.authors = None, set()

    def toggle(self, who, datastore, label):
        if self.is_barred(who, datastore):
            return "in-use"
        if datastore == "running":
            self.running ^= {label}
        else:
            self.draft = self.read(datastore) ^ {label}
            self.authors.add(who)
        return None

    def lock(self, who, datastore):
        if datastore == "candidate":
            is_busy = self.draft is not None
        else:
            is_busy = self.pending and self.pending.owner != who
        if is_busy or datastore in self.locks:
            return "lock-denied"
        self.locks[datastore] = who
        return None

    def unlock(self, who, datastore):
        if datastore not in self.locks:
            return "operation-failed"
        if self.is_barred(who, datastore):
            return "lock-denied"
        del self.locks[datastore]
        if datastore == "candidate":
            self.reset_candidate()
        return None

    def discard(self, who):
        return "in-use" if self.is_barred(who, "candidate") else self.reset_candidate()

    def entitlement(self, who, persist_id):
        pending = self.pending
        if persist_id:
            return None if pending and pending.persist == persist_id else "invalid-value"
        return "in-use" if pending and (pending.persist or pending.owner != who) else None

    def commit(self, who, confirmed, persist, persist_id):
        if self.is_barred(who, "candidate"):
            return "in-use"
        if error := self.entitlement(who, persist_id):
            return error
        if self.is_barred(who, "running"):
            return "in-use"
        backup = self.pending.backup if self.pending else self.running
        if not self.pending or who in self.authors:
            self.running = self.read("candidate")
            self.reset_candidate()
        self.pending = Pending(who, persist, backup) if confirmed else None
        return None

    def cancel(self, who, persist_id):
        if not self.pending:
            return "operation-failed"
        if error := self.entitlement(who, persist_id):
            return error
        return "in-use" if self.is_barred(who, "running") else self.roll_back()

    def roll_back(self):
        self.running, self.pending = self.pending.backup, None

    def allocate(self, who):
        if self.pending or self.draft is not None or self.is_barred(who, "running", "candidate"):
            return "in-use"
        return None

    def disconnect(self, who):
        for datastore in ("running", "candidate"):
            self.unlock(who, datastore)
        self.authors.discard(who)
        if self.pending and self.pending.owner == who:
            self.pending.owner = None
            if not self.pending.persist:
                self.roll_back()


def element(name, value):
    return f"<{name}>{value}</{name}>" if value else ""


class Sessions(RuleBasedStateMachine):
    def __init__(self, router):
        super().__init__()
        self.router, self.model, self.allocated = router, Model(), set()
        router.edit(mpls={"operation": "remove"})
        self.stack, self.clients = ExitStack(), {}

    def ask(self, who, operation):
        if who not in self.clients:
            self.clients[who] = self.stack.enter_context(RawClient(self.router.agent)).greet()
        return self.clients[who].ask(rpc(operation))

    def expect(self, who, operation, tag):
        assert error_tag(self.ask(who, operation)) == tag

    def labels(self, datastore):
        wanted = f"<filter>{document(mpls={})}</filter>"
        reply = self.ask(
            "observer", f"<get-config><source><{datastore}/></source>{wanted}</get-config>"
        )
        return {int(label.text) for label in reply.iter("{*}id")}

    @rule(who=SESSIONS, datastore=DATASTORES, label=st.integers(15900, 15902))
    def edit(self, who, datastore, label):
        operation = "delete" if label in self.model.read(datastore) else "create"
        config = document(mpls={"psid": {"id": label, "pool": "srlb", "operation": operation}})
        request = (
            f"<edit-config><target><{datastore}/></target><config>{config}</config></edit-config>"
        )
        self.expect(who, request, self.model.toggle(who, datastore, label))

    @rule(who=SESSIONS, datastore=DATASTORES, name=st.sampled_from(["lock", "unlock"]))
    def lock_or_unlock(self, who, datastore, name):
        tag = getattr(self.model, name)(who, datastore)
        self.expect(who, f"<{name}><target><{datastore}/></target></{name}>", tag)

    @rule(who=SESSIONS)
    def discard(self, who):
        self.expect(who, "<discard-changes/>", self.model.discard(who))

    @rule(who=SESSIONS, persist_id=TOKENS)
    def commit_or_confirm(self, who, persist_id):
        tag = self.model.commit(who, False, None, persist_id)
        self.expect(who, f"<commit>{element('persist-id', persist_id)}</commit>", tag)

    @rule(who=SESSIONS, persist=st.sampled_from([None, "token"]), persist_id=TOKENS)
    def confirmed_commit(self, who, persist, persist_id):
        parameters = element("persist", persist) + element("persist-id", persist_id)
        tag = self.model.commit(who, True, persist, persist_id)
        self.expect(who, f"<commit><confirmed/>{parameters}</commit>", tag)

    @rule(who=SESSIONS, persist_id=TOKENS)
    def cancel(self, who, persist_id):
        request = f"<cancel-commit>{element('persist-id', persist_id)}</cancel-commit>"
        self.expect(who, request, self.model.cancel(who, persist_id))

    @rule(who=SESSIONS)
    def allocate(self, who):
        reply = self.ask(
            who, f'<allocate-psid xmlns="{NAMESPACE}"><pool>srlb</pool></allocate-psid>'
        )
        assert error_tag(reply) == self.model.allocate(who)
        if label := reply.findtext("{*}psid"):
            assert int(label) == FIRST_ALLOCATED + len(self.allocated)
            self.allocated.add(int(label))
            self.model.running |= {int(label)}

    @rule(who=SESSIONS)
    def disconnect(self, who):
        if who in self.clients:
            self.expect(who, "<close-session/>", None)
            del self.clients[who]
            self.model.disconnect(who)

    @invariant()
    def the_datastores_equal_the_model(self):
        for datastore in ("running", "candidate"):
            assert self.labels(datastore) == self.model.read(datastore) >= self.allocated

    def teardown(self):
        for who in list(self.clients):
            self.disconnect(who)
        if self.model.pending:
            self.router.session.cancel_commit(persist_id="token")
        self.router.session.discard_changes()
        self.stack.close()


def test_sessions_behave_as_the_reference_model(builtin):
    run_state_machine_as_test(
        lambda: Sessions(builtin), settings=settings(max_examples=15, stateful_step_count=30)
    )
