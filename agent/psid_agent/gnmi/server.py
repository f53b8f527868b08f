"""The gNMI service, and the gRPC server around it."""

import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import grpc
from pygnmi.spec.v080 import gnmi_pb2

from psid_agent import workers
from psid_agent.errors import PsidError
from psid_agent.gnmi import encoding, paths
from psid_agent.gnmi.certificates import ServerIdentity
from psid_agent.gnmi.errors import GnmiError, invalid, unimplemented
from psid_agent.gnmi.paths import Query
from psid_agent.gnmi.source import Content, Source, leaves, matches
from psid_agent.gnmi.subscriptions import MAX_PATHS, Subscriber
from psid_agent.model import MODULE, outline
from psid_agent.model.reader import Json
from psid_agent.settings import HostPort

log = logging.getLogger(__name__)

CALLS_PER_USER = 128
ANONYMOUS = "anonymous"  # the NACM user of a plain-text server

_CONTENT = {
    gnmi_pb2.GetRequest.ALL: Content.ALL,
    gnmi_pb2.GetRequest.CONFIG: Content.CONFIG,
    gnmi_pb2.GetRequest.STATE: Content.STATE,
    gnmi_pb2.GetRequest.OPERATIONAL: Content.STATE,
}
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or a second agent would silently share the port
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
)


class Service:
    def __init__(self, source: Source, authenticates: bool) -> None:
        self._source = source
        self._authenticates = authenticates
        self._calls: Counter[str] = Counter()

    def handler(self) -> Any:
        """Get and Subscribe answer with bytes, since large answers are encoded in a worker."""
        unary, stream = grpc.unary_unary_rpc_method_handler, grpc.stream_stream_rpc_method_handler
        methods = {
            "Capabilities": unary(self.Capabilities),
            "Get": unary(self.Get, gnmi_pb2.GetRequest.FromString),
            "Set": unary(self.Set),
            "Subscribe": stream(self.Subscribe, gnmi_pb2.SubscribeRequest.FromString),
        }
        return grpc.method_handlers_generic_handler("gnmi.gNMI", methods)

    async def Capabilities(self, _: Any, context: Any) -> Any:
        model = {"name": MODULE, "organization": "psid-agent", "version": outline.revision()}
        return gnmi_pb2.CapabilityResponse(
            supported_models=[model], supported_encodings=encoding.ENCODINGS, gNMI_version="0.8.0"
        ).SerializeToString()

    async def Get(self, request: Any, context: Any) -> Any:
        async with self._call(context) as user:
            encoding.require_supported(request.encoding)
            if request.type not in _CONTENT or len(request.path) > MAX_PATHS:
                raise invalid(f"a Get has a known type and at most {MAX_PATHS} paths")
            queries = [paths.resolve(request.prefix, p) for p in request.path or [gnmi_pb2.Path()]]
            chains = [chain for query in queries for chain in query.chains]
            respond = partial(_respond, queries, request.encoding)
            return await self._source.read(user, chains, _CONTENT[request.type], respond)

    async def Set(self, _: Any, context: Any) -> None:
        async with self._call(context):
            raise unimplemented("gNMI is read-only here; change the configuration over NETCONF")

    async def Subscribe(self, requests: AsyncIterator[Any], context: Any) -> None:
        with suppress(grpc.aio.InternalError):  # what a write raises when the client has left
            async with self._call(context) as user:
                if (first := await anext(requests, None)) is not None:
                    await Subscriber(self._source, user, first, context.write).serve(requests)

    @asynccontextmanager
    async def _call(self, context: Any) -> AsyncIterator[str]:
        """Gives the caller's name, and turns an error into the call's status."""
        try:
            names = context.auth_context().get("x509_common_name", [])
            if self._authenticates and not names:
                message = "the certificate has no common name to take as the user"
                raise GnmiError(grpc.StatusCode.UNAUTHENTICATED, message)
            user = names[0].decode() if self._authenticates else ANONYMOUS
            if self._calls[user] >= CALLS_PER_USER:
                raise workers.Exhausted(
                    f"the limit of {CALLS_PER_USER} calls for a user is reached"
                )
            self._calls[user] += 1
            try:
                yield user
            finally:
                self._calls[user] -= 1
        except workers.Exhausted as error:
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, str(error))
        except GnmiError as error:
            await context.abort(error.code, str(error)[:1000])
        except PsidError as error:
            log.error("a gNMI call failed: %s", error)
            await context.abort(grpc.StatusCode.INTERNAL, str(error)[:1000])


def _respond(queries: Sequence[Query], chosen: int, documents: Sequence[Json]) -> bytes:
    response, remaining = gnmi_pb2.GetResponse(), iter(documents)
    for query in queries:
        found = matches(query.chains, [next(remaining) for _ in query.chains])
        if chosen == gnmi_pb2.PROTO:
            found = (leaf for match in found for leaf in leaves(*match))
        notification = response.notification.add()
        encoding.fill(notification, query, chosen, found)
        if not notification.update:
            raise GnmiError(grpc.StatusCode.NOT_FOUND, f"there is no data at {query.text}")
    return bytes(response.SerializeToString())


@asynccontextmanager
async def serving(
    address: HostPort, identity: ServerIdentity | None, source: Source
) -> AsyncIterator[HostPort]:
    """Serve for the length of the block. Without an identity, in plain text."""
    outline.top()  # now, and not in the first call
    server = grpc.aio.server(options=_OPTIONS)
    server.add_generic_rpc_handlers([Service(source, identity is not None).handler()])
    try:
        if identity is None:
            port = server.add_insecure_port(str(address))
        else:
            pair = identity.key, identity.certificate
            credentials = grpc.ssl_server_credentials([pair], identity.authority, True)
            port = server.add_secure_port(str(address), credentials)
    except RuntimeError:
        raise PsidError(f"cannot serve gNMI on {address}: is the port in use?") from None
    await server.start()
    try:
        yield address._replace(port=port)
    finally:
        await server.stop(None)
