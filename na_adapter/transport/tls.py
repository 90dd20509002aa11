"""TLS contexts, with errors that name the setting at fault."""

import ssl
from contextlib import nullcontext

from capbroker.nats.connection import CannotStart
from capbroker.text import clean_pem
from na_adapter.api_settings import TlsSettings


def client_context(settings: TlsSettings, url: str) -> ssl.SSLContext:
    """With a `ca`, no other authority is trusted."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if url.startswith("https:") and not settings.ca:
        context.load_default_certs()
    return _loaded(context, settings, "tls")


def server_context(settings: TlsSettings) -> ssl.SSLContext:
    """With a `ca`, a caller must show a certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["h2", "http/1.1"])
    context.verify_mode = ssl.CERT_REQUIRED if settings.ca else ssl.CERT_NONE
    return _loaded(context, settings, "callbacks.tls")


def _loaded(context: ssl.SSLContext, settings: TlsSettings, table: str) -> ssl.SSLContext:
    try:
        if settings.ca:
            with clean_pem(settings.ca.expanduser()) as ca:
                context.load_verify_locations(ca)
    except OSError as error:
        raise CannotStart(f"{table}.ca: cannot load {settings.ca}: {error.strerror}") from None
    try:
        if settings.cert:
            # Never None, or OpenSSL would ask for a password on the terminal.
            password = settings.key_password.read(f"{table}.key_password") if settings.key_password else ""
            with (
                clean_pem(settings.cert.expanduser()) as cert,
                clean_pem(settings.key.expanduser()) if settings.key else nullcontext() as key,
            ):
                context.load_cert_chain(cert, key, password)
    except OSError as error:
        raise CannotStart(f"{table}.cert: cannot load {settings.cert} with its key: {error.strerror}") from None
    return context
