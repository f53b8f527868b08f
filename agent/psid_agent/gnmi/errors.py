"""A request that ends with a gRPC status."""

from grpc import StatusCode

from psid_agent.errors import PsidError


class GnmiError(PsidError):
    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code

    def __reduce__(self) -> tuple[type, tuple[StatusCode, str]]:
        return GnmiError, (self.code, str(self))  # so that a worker can raise it


def invalid(message: str) -> GnmiError:
    return GnmiError(StatusCode.INVALID_ARGUMENT, message)


def unimplemented(message: str) -> GnmiError:
    return GnmiError(StatusCode.UNIMPLEMENTED, message)
