"""Errors of sysrepo and libyang, in the terms of RFC 6241 appendix A and RFC 7950 section 15."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from psid_agent.datastore.native import NULL, extra, extra_ffi, ffi, sr, text
from psid_agent.errors import PsidError
from psid_agent.model.allocation import Exhausted
from psid_agent.model.findings import Refusal

_MAX_FAULTS = 50


@dataclass(frozen=True)
class Fault:
    """One rpc-error. Its path names modules as RFC 7951 does."""

    tag: str
    message: str
    path: str | None = None
    app_tag: str | None = None
    layer: str = "application"
    info: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.path}: {self.message}" if self.path else self.message


class Rejected(PsidError):
    """A request that was not carried out."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__("; ".join(map(str, faults)))
        self.faults = faults


def faults_of(error: Exception) -> Sequence[Fault]:
    if isinstance(error, Rejected):
        return error.faults
    if isinstance(error, Refusal):
        findings = error.findings[:_MAX_FAULTS]
        tag = "resource-denied" if isinstance(error, Exhausted) else "invalid-value"
        return [Fault(tag, finding.message, str(finding.path)) for finding in findings]
    if isinstance(error, PsidError):
        return [Fault("operation-failed", str(error))]
    return [Fault("operation-failed", f"internal error: {error!r}")]


# The libraries give a message and no tag. The first group is the element or attribute at fault.
_BY_MESSAGE = [
    (re.compile(pattern), tag, app_tag)
    for pattern, tag, app_tag in (
        (r"Unique data leaf", "operation-failed", "data-not-unique"),
        (r"Too many ", "operation-failed", "too-many-elements"),
        (r"Too few ", "operation-failed", "too-few-elements"),
        (r"Invalid leafref value", "data-missing", "instance-required"),
        (r"Mandatory choice", "data-missing", "missing-choice"),
        (r'Mandatory node "(.*?)"', "missing-element", None),
        (r'List instance is missing its key "(.*?)"', "missing-element", None),
        (r'Node ".*" to be created already exists', "data-exists", None),
        (r'Node ".*" (?:to be \w+ )?does not exist', "data-missing", None),
        (r'Node "(.*?)" not found', "unknown-element", None),
        (r'Unexpected data state node "(.*?)"', "unknown-element", None),
        (r"When condition", "unknown-element", None),
        (r"Data for both cases", "bad-element", None),
        (r"Duplicate instance", "bad-element", None),
        (r'Key ".*?" (operation) ', "bad-attribute", None),
        (r'Invalid (operation) "', "bad-attribute", None),
        (r'Node ".*" instance to (insert) next to not found', "bad-attribute", "missing-instance"),
        (r"No module with namespace|Missing XML namespace", "unknown-namespace", None),
        (r'.*(?:XML metadata|for attribute) "(?:.*?:)?(.*?)"', "unknown-attribute", None),
    )
]
_BY_CODE = {
    sr.SR_ERR_EXISTS: "data-exists",
    sr.SR_ERR_INVAL_ARG: "invalid-value",
    sr.SR_ERR_LOCKED: "in-use",
    sr.SR_ERR_LY: "invalid-value",
    sr.SR_ERR_NO_MEMORY: "resource-denied",
    sr.SR_ERR_UNAUTHORIZED: "access-denied",
}
_PATH_SUFFIX = re.compile(r'(.*?) \(path "(/.*)"\)', re.DOTALL)
_SUMMARIES = ("Validation failed.", "User callback failed.", "Applying operation ")


def classify(message: str, path: str | None, tag: str, app_tag: str | None = None) -> Fault:
    """The fault that a library's message stands for. `tag` is for one that is not recognised."""
    for pattern, known_tag, known_app_tag in _BY_MESSAGE:
        if match := pattern.match(message):
            last = re.sub(r"\[.*\]", "", path or "").rpartition("/")[2].rpartition(":")[2]
            named = match[1] if pattern.groups else last
            if known_tag.endswith("-attribute"):
                info = {"bad-attribute": named, "bad-element": last}
            else:
                info = {"bad-element": named} if known_tag.endswith("-element") else {}
            return Fault(known_tag, message, path, known_app_tag, info=info)
    return Fault(tag, message, path, app_tag)


def check(result: int, session: Any = NULL) -> None:
    """Raise what a sysrepo call on `session` reported."""
    if result == sr.SR_ERR_OK:
        return
    faults = []
    report = ffi.new("sr_error_info_t **")
    if session != NULL and sr.sr_session_get_error(session, report) == 0 and report[0] != NULL:
        errors = extra_ffi.cast("struct sr_error *", report[0].err)
        faults = [_fault(errors + index) for index in range(report[0].err_count)]
    telling = [fault for fault in faults if not fault.message.startswith(_SUMMARIES)]
    fallback = Fault(_BY_CODE.get(result, "operation-failed"), text(sr.sr_strerror(result)) or "")
    raise Rejected(*(telling or faults or [fallback]))


def report(session: Any, error: Exception) -> int:
    """Hand `error` to whoever caused the event that `session` belongs to."""
    for fault in faults_of(error):
        texts = fault.layer, fault.tag, fault.app_tag, fault.path, fault.message
        arguments = (NULL if value is None else value.encode() for value in texts)
        extra.sr_session_set_netconf_error2(session, *arguments, 0, NULL, NULL)
    return int(sr.SR_ERR_OPERATION_FAILED)


def _fault(error: Any) -> Fault:
    if text(error.format) == "NETCONF":
        return _netconf_fault(error)
    message, path = text(error.message) or "", None
    if match := _PATH_SUFFIX.fullmatch(message):
        message, path = match.groups()
    if error.code == sr.SR_ERR_VALIDATION_FAILED and path:  # what is left has a `must`'s own text
        return classify(message, path, "operation-failed", "must-violation")
    return classify(message, path, _BY_CODE.get(error.code, "operation-failed"))


def _netconf_fault(error: Any) -> Fault:
    fields = extra_ffi.new("char *[5]")
    names, values, count = map(extra_ffi.new, ("char ***", "char ***", "uint32_t *"))
    extra.sr_err_get_netconf_error(error, *(fields + i for i in range(5)), names, values, count)
    info = {text(names[0][i]) or "": text(values[0][i]) or "" for i in range(count[0])}
    extra.free(names[0])
    extra.free(values[0])
    layer, tag, app_tag, path, message = map(text, fields)
    return Fault(tag or "", message or "", path, app_tag, layer or "application", info)
