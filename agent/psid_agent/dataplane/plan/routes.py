"""The routes that the agent adds to Linux's for its own SIDs."""

from collections.abc import Mapping

from psid_agent.dataplane.kernel import routes
from psid_agent.dataplane.kernel.routes import Owner, Route, Target
from psid_agent.dataplane.plan.cache import cached
from psid_agent.dataplane.plan.endpoint import LocalSids, Locators
from psid_agent.model import sids
from psid_agent.model.addresses import Prefix


@cached
def for_sids(local_sids: LocalSids, locators: Locators, owner: Owner) -> Mapping[Route, Target]:
    # Or else unassigned SIDs would follow a default route, and come back.
    unreachable = (each.prefix for each in locators.values() if not each.external)
    # So that the kernel answers a ping.
    local = (Prefix.host(sid) for sid in local_sids if not sids.is_external(locators, sid))
    return {
        **{Route(routes.MAIN, p, owner.metric): Target(routes.UNREACHABLE) for p in unreachable},
        **{Route(routes.LOCAL, p, owner.metric): Target(routes.LOCAL_DELIVERY) for p in local},
    }
