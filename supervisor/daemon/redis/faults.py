"""Tells a fault that may pass, such as a failover, from one that only the operator can mend."""

import re
import socket
import ssl
from collections.abc import Mapping
from typing import Any

from redis import exceptions

# redis-py takes the code off a reply that has a class of its own, so most are known by their class.
_PASSING = (
    exceptions.ConnectionError,  # LOADING too
    exceptions.TimeoutError,
    exceptions.ReadOnlyError,
    exceptions.OutOfMemoryError,
    exceptions.ClusterDownError,  # MASTERDOWN too
    exceptions.TryAgainError,
)
_PASSING_CODE = re.compile(
    r"(?:Command # \d+ \(.*\) of pipeline caused error: \W*)?"
    r"(?:BUSY|LOADING|MISCONF|MASTERDOWN|NOREPLICAS|OOM|READONLY|TRYAGAIN)\b"
)
_TLS_REFUSALS = re.compile(r"CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE|DECRYPT_ERROR|_VERSION|_PROTOCOL|PEM|KEY_")
_ALERT_SECONDS = 1


def lasting_cause(error: exceptions.RedisError, tls: Mapping[str, Any] | None = None) -> str | None:
    """What is wrong, if waiting would not help. `tls` has the options of a connection that uses it."""
    if isinstance(error, exceptions.AuthenticationError | exceptions.AuthorizationError):
        return f"{error} (check the user and the password in the URL)"
    if isinstance(error, exceptions.AskError):
        return f"it redirects to another node of its cluster ({error}), and redirections are not followed"
    cause = error.__cause__ or error.__context__
    if tls and isinstance(cause, ssl.SSLEOFError | ConnectionResetError | BrokenPipeError):
        cause = _alert(tls)
    if isinstance(cause, ssl.SSLError) and _TLS_REFUSALS.search(str(cause)):
        return f"TLS failed: {cause} (check the host name, and ssl_ca_certs, ssl_certfile and ssl_keyfile in the URL)"
    return None if isinstance(error, _PASSING) or _PASSING_CODE.match(str(error)) else str(error)


def _alert(options: Mapping[str, Any]) -> ssl.SSLError | None:
    """In TLS 1.3 a server refuses a client's certificate after the handshake, and a client that writes first sees only
    a closed connection. So this connects again, sends nothing, and listens."""
    host = options.get("host", "localhost")
    try:
        context = ssl.create_default_context(cafile=options.get("ssl_ca_certs"), capath=options.get("ssl_ca_path"))
        if options.get("ssl_certfile"):
            context.load_cert_chain(options["ssl_certfile"], options.get("ssl_keyfile"), options.get("ssl_password"))
        with (
            socket.create_connection((host, options.get("port", 6379)), _ALERT_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=host) as secure,
        ):
            secure.recv(1)
    except OSError as error:
        if isinstance(error, ssl.SSLError) and "ALERT" in str(error):
            return error
    return None
