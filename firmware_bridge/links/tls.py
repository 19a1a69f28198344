"""Mutual TLS, as Modbus/TCP Security asks: version 1.2 or later, and a certificate on each side."""

import ssl
from pathlib import Path

from firmware_bridge.errors import SetupError


def _refuse_password() -> bytes:
    raise SetupError("the TLS key is encrypted; an unattended controller cannot be asked for it")


def tls_context(ca: Path, cert: Path, key: Path, *, server: bool = False) -> ssl.SSLContext:
    """Trusts only `ca`. A client also checks the converter's name or address."""
    for option, path in (("ca", ca), ("cert", cert), ("key", key)):
        if not path.is_file():
            raise SetupError(f"{option}: there is no file {path}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_verify_locations(ca)
    except ssl.SSLError:
        raise SetupError(f"ca: {ca} holds no PEM certificate") from None
    try:
        context.load_cert_chain(cert, key, _refuse_password)
    except ssl.SSLError:
        raise SetupError(f"{cert} and {key} are not a PEM certificate and its key") from None
    return context
