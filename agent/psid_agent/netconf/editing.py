"""The operations that change or check a datastore."""

from lxml import etree

from psid_agent.datastore import access, trees
from psid_agent.datastore.session import Datastore, Session
from psid_agent.datastore.trees import Format
from psid_agent.model import reader
from psid_agent.netconf import messages
from psid_agent.netconf.messages import BASE, OK, Element, local_name, protocol_error
from psid_agent.netconf.request import Request

_EMPTY_DELETIONS = etree.XPath(
    ".//*[@nc:operation='delete' or @nc:operation='remove'][not(*)][not(normalize-space())]",
    namespaces={"nc": BASE},
)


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
        has_rules = source.find("{*}nacm") is not None
        _replace(request, target, messages.content(source), keep_rules=not has_rules)
    elif request.datastore("source") is target:
        raise protocol_error("invalid-value", "the source and the target are the same")
    else:
        request.session.copy(request.datastore("source"), target)
    return OK


def delete_config(request: Request) -> bytes:
    _replace(request, request.datastore("target"), b"", keep_rules=True)
    return OK


def discard_changes(request: Request) -> bytes:
    request.session.copy(Datastore.RUNNING, Datastore.CANDIDATE)
    return OK


def validate(request: Request) -> bytes:
    source = request.choice("source")
    if local_name(source) == "config":
        document = request.session.validate_document(messages.content(source))
        request.endpoint.commits.check(reader.read(document))
    else:
        _validate(request, request.datastore("source"))
    return OK


def _replace(request: Request, datastore: Datastore, content: bytes, keep_rules: bool) -> None:
    """A document that says nothing of NACM leaves it as it is, or it would lock its sender out."""
    if keep_rules:
        content += access.current_rules(request.session, datastore)
    request.session.replace(datastore, content, Format.XML)


def _edit(request: Request, datastore: Datastore, test_only: bool) -> bytes:
    config = request.find("config")
    assert config is not None  # the schema demands it
    operation = request.text("default-operation", "merge")
    edit = messages.content(config)
    options = _parse_options(request.session, config) if b"operation" in edit else trees.CONFIG
    with request.session.staged(datastore, edit, Format.XML, operation, options):
        if test_only:
            _validate(request, datastore)
        else:
            request.session.apply()
    return OK


def _validate(request: Request, datastore: Datastore) -> None:
    """sysrepo asks no subscriber when it only validates, so the model's rules are run here."""
    request.session.validate(datastore)
    with request.session.unrestricted():
        request.endpoint.commits.check(reader.read(request.session.get_json(datastore)))


def _parse_options(session: Session, config: Element) -> int:
    """A leaf is deleted without a value, which only a lenient parse lets through.

    That would let anything else through as well, so all the rest gets a strict parse first.
    """
    if not _EMPTY_DELETIONS(config):
        return trees.CONFIG
    rest = messages.parse(etree.tostring(config, with_tail=False))
    for deletion in _EMPTY_DELETIONS(rest):
        deletion.getparent().remove(deletion)
    with (
        session.context() as context,
        trees.parsed(context, messages.content(rest), Format.XML, trees.CONFIG),
    ):
        return trees.LENIENT
