"""Expecting an rpc-error."""

from contextlib import contextmanager

import pytest
from ncclient.operations import RPCError


@contextmanager
def refused(*tags):
    """The block fails with one of `tags`. Afterwards, `.value` is the first rpc-error."""
    with pytest.raises(RPCError) as caught:
        yield (outcome := type("Outcome", (), {})())
    outcome.value = (getattr(caught.value, "errors", None) or [caught.value])[0]
    assert outcome.value.tag in tags, outcome.value.to_dict()
