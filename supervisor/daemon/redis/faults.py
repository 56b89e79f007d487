"""Tells a fault that may pass, such as a failover, from one that only the operator can mend."""

import re
import ssl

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
_TLS_REFUSALS = re.compile(r"CERTIFICATE|UNKNOWN_CA|ALERT_(?!INTERNAL)|WRONG_VERSION|PROTOCOL|PEM|KEY|RECORD_LAYER")


def lasting_cause(error: exceptions.RedisError) -> str | None:
    """What is wrong, if waiting would not help."""
    if isinstance(error, exceptions.AuthenticationError | exceptions.AuthorizationError):
        return f"{error} (check the user and the password in the URL)"
    if isinstance(error, exceptions.AskError):
        return f"it redirects to another node of its cluster ({error}), and redirections are not followed"
    cause = error.__cause__ or error.__context__
    if isinstance(cause, ssl.SSLError) and _TLS_REFUSALS.search(str(cause)) and not _is_cut_short(cause):
        return f"TLS failed: {cause} (check the host name, and ssl_ca_certs, ssl_certfile and ssl_keyfile in the URL)"
    return None if isinstance(error, _PASSING) or _PASSING_CODE.match(str(error)) else str(error)


def _is_cut_short(error: ssl.SSLError) -> bool:
    return isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError | ssl.SSLSyscallError)
