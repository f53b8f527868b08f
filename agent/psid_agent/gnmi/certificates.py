"""A small certificate authority for gNMI, kept in one directory.

Without `ca.key`, the directory is the operator's: `ca.pem`, `server.pem` and `server.key` are used
as they are.
"""

import fcntl
import ipaddress
import os
import socket
import ssl
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from psid_agent.errors import PsidError
from psid_agent.instance import write_private

_AUTHORITY_DAYS = 7300
_SERVER_DAYS = 3650
_PEM = serialization.Encoding.PEM


class Pair(NamedTuple):
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    def pems(self) -> tuple[bytes, bytes]:
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return self.key.private_bytes(_PEM, *plain), self.certificate.public_bytes(_PEM)

    def write(self, directory: Path, name: str) -> None:
        key, certificate = self.pems()
        write_private(directory / f"{name}.key", key)
        write_private(directory / f"{name}.pem", certificate)


@dataclass(frozen=True)
class ServerIdentity:
    key: bytes
    certificate: bytes
    authority: bytes  # what clients' certificates must be signed by


def server_identity(directory: Path, names: Iterable[str]) -> ServerIdentity:
    """Issued afresh at each start, for loopback, the host's name and `names`."""
    if _is_operators(directory):
        key, certificate, authority = (
            directory / n for n in ("server.key", "server.pem", "ca.pem")
        )
        try:
            ssl.create_default_context(cafile=authority).load_cert_chain(certificate, key, "")
        except OSError as error:
            raise PsidError(f"cannot use the certificates in {directory}: {error}") from None
        return ServerIdentity(key.read_bytes(), certificate.read_bytes(), authority.read_bytes())
    issuer = _authority(directory)
    hosts = dict.fromkeys(["localhost", "127.0.0.1", "::1", socket.gethostname(), *names])
    extensions = [
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectAlternativeName(map(_general_name, hosts)),
    ]
    return ServerIdentity(
        *_issue("localhost", _SERVER_DAYS, issuer, extensions).pems(), issuer.pems()[1]
    )


def issue_client(directory: Path, user: str, days: int, output: Path) -> list[Path]:
    """Write the files that a client needs to be `user`."""
    if _is_operators(directory):
        raise PsidError(f"{directory} has no ca.key; have your own authority sign the certificate")
    if not 0 < len(user.encode()) <= 64 or "/" in user or user == "ca":
        raise PsidError("a user's name has 1 to 64 bytes and no '/', and is not 'ca'")
    issuer = _authority(directory)
    output.mkdir(mode=0o700, parents=True, exist_ok=True)
    usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
    _issue(user, days, issuer, [usage]).write(output, user)
    write_private(output / "ca.pem", issuer.pems()[1])
    return [output / name for name in ("ca.pem", f"{user}.pem", f"{user}.key")]


def _is_operators(directory: Path) -> bool:
    return (directory / "ca.pem").exists() and not (directory / "ca.key").exists()


def _authority(directory: Path) -> Pair:
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the agent and `psid certificate` may both be first
        if not (directory / "ca.pem").exists():
            _issue("psid-agent authority", _AUTHORITY_DAYS, None, []).write(directory, "ca")
        key = serialization.load_pem_private_key((directory / "ca.key").read_bytes(), None)
        certificate = x509.load_pem_x509_certificate((directory / "ca.pem").read_bytes())
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise ValueError("ca.key is not an elliptic-curve key")
    except (TypeError, ValueError) as error:
        raise PsidError(f"cannot read the authority in {directory}: {error}") from None
    finally:
        os.close(lock)
    return Pair(key, certificate)


def _issue(
    name: str, days: int, issuer: Pair | None, extensions: Sequence[x509.ExtensionType]
) -> Pair:
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    signer = issuer.key if issuer else key
    builder = x509.CertificateBuilder(
        issuer.certificate.subject if issuer else subject,
        subject,
        key.public_key(),
        x509.random_serial_number(),
    )
    builder = builder.not_valid_before(now - timedelta(days=1))  # for clocks that lag
    builder = builder.not_valid_after(now + timedelta(days=days))
    builder = builder.add_extension(x509.BasicConstraints(issuer is None, None), critical=True)
    for extension in (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
        *extensions,
    ):
        builder = builder.add_extension(extension, critical=False)
    return Pair(key, builder.sign(signer, hashes.SHA256()))


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())
