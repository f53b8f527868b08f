"""The YANG modules in sysrepo: installing ours, and describing all of them to clients."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psid_agent import shipped
from psid_agent.datastore import faults
from psid_agent.datastore.connection import Connection, explained
from psid_agent.datastore.native import NULL, extra, ffi, ly, ly_ffi, sr, strings, take, text
from psid_agent.datastore.session import Session
from psid_agent.errors import PsidError
from psid_agent.model import MODULE

log = logging.getLogger(__name__)

# What the built-in endpoint implements.
NETCONF_FEATURES = {
    "ietf-netconf": (
        *("writable-running", "candidate", "confirmed-commit", "rollback-on-error"),
        *("validate", "startup", "xpath"),
    ),
    "ietf-netconf-monitoring": (),
    "ietf-netconf-nmda": ("with-defaults",),
}
_RFC_5277 = shipped.YANG / "netconf/notifications.yang"
# sysrepo would keep the old revision of a module that is only imported, so the types are installed.
_OURS = [shipped.YANG / f"{name}.yang" for name in (f"{MODULE}-types", MODULE)]


def install(connection: Connection, serves_netconf: bool) -> None:
    """Install what is missing, and update an older revision of our modules, keeping the data."""
    search = f"{shipped.YANG}:{text(extra.sr_yang_module_dir())}:{shipped.ietf_yang()}".encode()
    with connection.session() as session:
        installed = implemented(session)
    wanted = [*_OURS, *(shipped.ietf_yang() / f"{name}.yang" for name in NETCONF_FEATURES)]
    outdated = [p for p in _OURS if p.stem in installed and _is_outdated(installed[p.stem], p)]
    with explained("cannot install the YANG modules"):
        if serves_netconf:
            wanted.append(_RFC_5277)
        elif (found := installed.get(_RFC_5277.stem)) and found.revision == _revision(_RFC_5277):
            # netopeer2 brings a model of its own under this name.
            faults.check(sr.sr_remove_module(connection.handle, found.name.encode(), 0))
        if missing := [str(path) for path in wanted if path.stem not in installed]:
            paths, _keep = strings(missing)
            faults.check(sr.sr_install_modules(connection.handle, paths, search, NULL))
    if outdated:
        _update(connection, outdated, search)
    for path in outdated:
        log.info("updated %s from revision %s", path.stem, installed[path.stem].revision)
    with explained("cannot enable NETCONF's features"):
        for name, features in NETCONF_FEATURES.items():
            for feature in features:
                if name not in installed or feature not in installed[name].features:
                    names = name.encode(), feature.encode()
                    faults.check(sr.sr_enable_module_feature(connection.handle, *names))


def _update(connection: Connection, files: list[Path], search: bytes) -> None:
    """Together, since neither need compile with the other's old revision."""
    paths, _keep = strings([str(path) for path in files])
    try:
        with explained("cannot update the YANG modules"):
            faults.check(extra.sr_update_modules(connection.handle, paths, search))
    except PsidError as error:
        # sysrepo takes edits while no agent runs, also those that an agent would have refused.
        raise PsidError(
            f"{error}\nNothing was changed. If this is about the stored configuration, mend it in "
            "running and startup with the earlier release, or with `psid exec -- sysrepocfg --edit`."
        ) from None


@dataclass(frozen=True)
class Module:
    name: str
    revision: str
    namespace: str
    prefix: str
    features: tuple[str, ...]  # those enabled
    top_nodes: tuple[str, ...]
    is_yang_1_0: bool
    has_notifications: bool
    has_configuration: bool


def implemented(session: Session) -> dict[str, Module]:
    found = {}
    index = ly_ffi.new("uint32_t *")
    with session.context() as context:
        while (module := ly.ly_ctx_get_module_iter(context, index)) != NULL:
            if module.implemented:
                described = _describe(module)
                found[described.name] = described
    return found


def source(session: Session, name: str, revision: str) -> str | None:
    """The YANG text of a module or submodule."""
    out, printed = ly_ffi.new("struct ly_out **"), ly_ffi.new("char **")
    ly.ly_out_new_memory(printed, 0, out)
    with session.context() as context:
        module = ly.ly_ctx_get_module(context, name.encode(), revision.encode() or NULL)
        if module != NULL:
            ly.lys_print_module(out[0], module, ly.LYS_OUT_YANG, 0, 0)
        elif (submodule := extra.ly_ctx_get_submodule_latest(context, name.encode())) != NULL:
            extra.lys_print_submodule(out[0], submodule, ly.LYS_OUT_YANG, 0, 0)
    ly.ly_out_free(out[0], NULL, False)
    return take(printed[0]).decode() or None


def _describe(module: Any) -> Module:
    features, feature, cursor = [], NULL, ffi.new("uint32_t *")
    while (feature := ly.lysp_feature_next(feature, module.parsed, cursor)) != NULL:
        if ly.lys_feature_value(module, feature.name) == ly.LY_SUCCESS:
            features.append(text(feature.name) or "")
    nodes, node = [], NULL
    while (node := ly.lys_getnext(node, NULL, module.compiled, 0)) != NULL:
        nodes.append(node)
    return Module(
        name=text(module.name) or "",
        revision=text(module.revision) or "",
        namespace=text(module.ns) or "",
        prefix=text(module.prefix) or "",
        features=tuple(features),
        top_nodes=tuple(text(node.name) or "" for node in nodes),
        is_yang_1_0=module.parsed.version < 2,
        has_notifications=any(node.nodetype == ly.LYS_NOTIF for node in nodes),
        has_configuration=any(node.flags & ly.LYS_CONFIG_W for node in nodes),
    )


def _is_outdated(installed: Module, file: Path) -> bool:
    revision = _revision(file)
    if installed.revision > revision:
        raise PsidError(
            f"the datastore has revision {installed.revision} of {installed.name}, "
            f"from a later release; this one has {revision}"
        )
    return installed.revision < revision


def _revision(file: Path) -> str:
    return str(max(re.findall(r"^  revision (\S+)", file.read_text(), re.MULTILINE)))
