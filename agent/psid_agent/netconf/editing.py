"""The operations that change or check a datastore."""

from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import Any

from psid_agent.datastore import access, choices, nacm, nodes, repetitions, trees
from psid_agent.datastore.authorization import Authorization
from psid_agent.datastore.nacm import Rights
from psid_agent.datastore.redaction import redacting
from psid_agent.datastore.session import Datastore
from psid_agent.datastore.trees import Format
from psid_agent.model import MODULE, NAMESPACE, ROOT
from psid_agent.netconf import messages
from psid_agent.netconf.confirmed import Terms
from psid_agent.netconf.messages import OK, Element, local_name, protocol_error
from psid_agent.netconf.payload import Edit, Payload
from psid_agent.netconf.request import Request

_RULES = "{urn:ietf:params:xml:ns:yang:ietf-netconf-acm}nacm"
_JUDGED = MODULE, nacm.MODULE  # the modules that the agent has rules of its own for


@dataclass(frozen=True)
class _Staged:
    modules: set[str]
    authorization: Authorization
    may_create: bool
    may_be_denied: bool

    @property
    def needs_a_trial(self) -> bool:
        """After one, an edit that is both wrong and denied gets the error that test-only gives."""
        return self.may_create or self.may_be_denied


def edit_config(request: Request) -> bytes:
    """Every edit is all or nothing, which is rollback-on-error and satisfies stop-on-error."""
    if request.text("error-option") == "continue-on-error":
        raise protocol_error(
            "operation-not-supported", "continue-on-error is not offered: an edit is all or nothing"
        )
    return _edit(request, request.datastore("target"), request.text("test-option") == "test-only")


def edit_data(request: Request) -> bytes:
    datastore = request.datastore("datastore")
    if datastore is Datastore.OPERATIONAL:
        raise protocol_error("invalid-value", "the operational datastore cannot be edited")
    return _edit(request, datastore, test_only=False)


def copy_config(request: Request) -> bytes:
    target, source = request.datastore("target"), request.choice("source")
    if local_name(source) == "config":
        content = _configuration(request, source)
        _replace(request, target, content, keep_rules=source.find(_RULES) is None)
    else:
        _copy(request, request.datastore("source"), target)
    return OK


def delete_config(request: Request) -> bytes:
    _replace(request, request.datastore("target"), b"", keep_rules=True)
    return OK


def discard_changes(request: Request) -> bytes:
    with request.server.commits.candidate.resetting():
        request.session.copy(Datastore.RUNNING, Datastore.CANDIDATE)
    return OK


def commit(request: Request) -> bytes:
    terms = None
    if request.find("confirmed") is not None:
        terms = Terms(int(request.text("confirm-timeout", "600")), request.optional("persist"))
    request.server.confirmed.commit(request.client, request.optional("persist-id"), terms)
    return OK


def cancel_commit(request: Request) -> bytes:
    request.server.confirmed.cancel(request.client, request.optional("persist-id"))
    return OK


def validate(request: Request) -> bytes:
    session, commits, source = request.session, request.server.commits, request.choice("source")
    if local_name(source) == "config":
        commits.rehearse(session.validate_document(_configuration(request, source)))
    else:
        with redacting(session, Rights(session)):
            commits.rehearse(session.validated(request.datastore("source"), _JUDGED))
    return OK


def allocate_psid(request: Request) -> bytes:
    """Here and not in sysrepo's callback, since only the caller's session can use its locks."""
    parameters = request.session.input_of(request.as_written())
    psid = request.server.commits.allocator.allocate(request.session, parameters)
    return messages.wrapped("psid", NAMESPACE, str(psid).encode())


def _edit(request: Request, datastore: Datastore, test_only: bool) -> bytes:
    session, commits = request.session, request.server.commits
    with ExitStack() as stack:
        staged = _stage(request, datastore, stack)
        if not test_only:
            with _writing(request, datastore):
                session.apply(staged.needs_a_trial)
            return OK
        session.try_staged()
        if staged.may_be_denied:
            staged.authorization.check_staged()
        if datastore is not Datastore.CANDIDATE:  # whose constraints wait (RFC 7950, 8.3.3)
            commits.rehearse(session.validated(datastore, staged.modules.intersection(_JUDGED)))
    return OK


def _stage(request: Request, datastore: Datastore, stack: ExitStack) -> _Staged:
    """Check the edit, and stage it until `stack` closes."""
    session, config = request.session, request.find("config")
    if config is None:
        raise protocol_error("missing-element", "an edit needs a config", bad_element="config")
    operation = request.text("default-operation", "merge")
    context = stack.enter_context(session.context())
    rights = Rights(session)
    edit = _payload(request, config, context, rights).as_edit()
    if edit.strict_part is not None:
        with trees.parsed(context, edit.strict_part, Format.XML, trees.CONFIG) as rest:
            _require_consistent(context, rest, edit, operation)
    authorization = Authorization(session, rights, datastore, stack)
    with trees.parsed(context, edit.xml, Format.XML, edit.options) as tree:
        _require_unlocked(request, datastore)
        authorization.check_hidden_nodes(tree, operation)
        if datastore is Datastore.CANDIDATE:
            choices.remove_other_cases(session, tree, operation)
        may_be_denied = authorization.may_deny(tree, operation)
        changed = {node.schema.module for node in nodes.siblings(tree)}
        stack.enter_context(session.staged_tree(datastore, tree, operation, len(edit.xml)))
        if edit.strict_part is None:
            _require_consistent(context, tree, edit, operation)
    stack.enter_context(redacting(session, rights))
    return _Staged(changed, authorization, edit.may_create, may_be_denied)


def _require_consistent(context: Any, spent: Any, edit: Edit, operation: str) -> None:
    if edit.has_defaults or repetitions.find(context, spent):
        with trees.parsed(context, edit.xml, Format.XML, edit.options) as tree:
            repetitions.require_agreement(tree, operation)


def _require_unlocked(request: Request, datastore: Datastore) -> None:
    session = request.session
    holder = session.lock_holder(datastore)
    if holder and holder[0] != session.id:
        with request.server.commits.candidate.mutex:  # an allocation's lock ends with it
            session.merge(datastore, {ROOT: {}})  # sysrepo refuses this while the holder lives


def _configuration(request: Request, config: Element) -> bytes:
    with request.session.context() as context:
        return _payload(request, config, context, Rights(request.session)).as_configuration()


def _payload(request: Request, config: Element, context: Any, rights: Rights) -> Payload:
    payload = Payload(config, context, request.server.modules)
    if not rights.are_unlimited:
        payload.require_nameable()
    return payload


def _replace(request: Request, datastore: Datastore, content: bytes, keep_rules: bool) -> None:
    """A document that says nothing of NACM leaves it as it is, or it would lock its sender out."""
    session = request.session
    with _writing(request, datastore):
        with session.context() as context, ExitStack() as stack:
            if not (rights := Rights(session)).are_unlimited:
                new = stack.enter_context(trees.parsed(context, content, Format.XML, trees.CONFIG))
                authorization = Authorization(session, rights, datastore, stack)
                authorization.check_replacement(new, nacm.MODULE if keep_rules else None)
        if keep_rules:
            content += access.current_rules(session, datastore)
        session.replace(datastore, content, Format.XML)


def _copy(request: Request, source: Datastore, target: Datastore) -> None:
    session, ends = request.session, (source, target)
    if source is target:
        raise protocol_error("invalid-value", "the source and the target are the same")
    if ends == (Datastore.RUNNING, Datastore.CANDIDATE):
        discard_changes(request)
    elif ends == (Datastore.RUNNING, Datastore.STARTUP):
        with session.unrestricted():  # the right to the operation is enough (RFC 8341, 3.2.6)
            session.copy(source, target)
    else:
        with session.context(), ExitStack() as stack:
            Authorization(session, Rights(session), target, stack).check_copy(source)
        is_commit = ends == (Datastore.CANDIDATE, Datastore.RUNNING)
        candidate = request.server.commits.candidate
        writing = candidate.resetting() if is_commit else _writing(request, target)
        with writing, redacting(session, Rights(session)):
            session.copy(source, target)


def _writing(request: Request, datastore: Datastore) -> AbstractContextManager[object]:
    """One write at a time, so that what an edit was tried on is what it is applied to."""
    candidate = request.server.commits.candidate
    if datastore is Datastore.CANDIDATE:
        return candidate.writing(request.session)
    return candidate.mutex
