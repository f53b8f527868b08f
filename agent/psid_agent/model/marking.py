"""The paths that swap between two PSIDs."""

from collections.abc import Mapping
from typing import Any

from psid_agent.model.config import Config, LabelPsid, Psid


def marked(table: Mapping[Any, Psid | LabelPsid]) -> list[Psid | LabelPsid]:
    return [entry for entry in table.values() if entry.alternate_psid is not None]


def marked_entries(config: Config) -> list[Psid | LabelPsid]:
    return [*marked(config.srv6.psid), *marked(config.mpls.psid)]
