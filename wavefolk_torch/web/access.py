"""Who may call the server: which hosts and pages, and beyond loopback only with the token.

The token is in the address that ``wavefolk serve`` prints. A browser that opens that address gets
it as a cookie, and a program sends it as ``?token=`` or as ``Authorization: Bearer``.
"""

import ipaddress
import secrets
import socket
from collections.abc import Iterable
from hashlib import sha256
from urllib.parse import urlsplit

from werkzeug.wrappers import Request, Response

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Access:
    """The rules of one server.

    Args:
        address: The address that it listens on.
        hosts: Further names that it is reached by, such as a proxy's.
        token: To be used in place of a new random one, and then on loopback too.

    Attributes:
        token: What callers must show, or ``None`` on loopback.
    """

    def __init__(
        self, address: str = "127.0.0.1", hosts: Iterable[str] = (), token: str | None = None
    ) -> None:
        self._proxies = {_name_in(host) for host in hosts} - {"", *_LOOPBACK}
        self._names = {*_LOOPBACK, address.lower(), *self._proxies}
        self._is_everywhere = address in ("0.0.0.0", "::")
        if self._is_everywhere:
            self._names.add(socket.gethostname().lower())
        self.token = token or (None if _is_loopback(address) else secrets.token_urlsafe(24))
        # Cookies know no ports, so two servers on one machine need two names for theirs.
        self._cookie = f"wavefolk-{sha256(str(self.token).encode()).hexdigest()[:8]}"

    def refusal(self, request: Request) -> str | None:
        """Say why a request is refused, if it is. Only its address and headers are looked at."""
        host = request.headers.get("Host", "")
        if not self._serves(host):
            return "this Host is not served: --allow-host adds a name"
        # A proxy may put our own address in Host, while the browser's Origin has the proxy's name.
        origin = request.headers.get("Origin", f"http://{host}").partition("://")[2]
        if origin != host and _name_in(origin) not in self._proxies:
            return "pages of another Origin may not call this server"
        if self.token and not self._has_token(request):
            return "this server needs its token: open the whole address that wavefolk serve printed"
        return None

    def remember(self, response: Response) -> Response:
        """Give a browser that has shown the token a cookie for its further requests."""
        response.set_cookie(self._cookie, self.token or "", httponly=True, samesite="Lax")
        return response

    def _has_token(self, request: Request) -> bool:
        bearer = request.authorization.token if request.authorization else None
        shown = request.args.get("token"), bearer, request.cookies.get(self._cookie)
        wanted = str(self.token).encode()
        return any(secrets.compare_digest(one.encode(), wanted) for one in shown if one)

    def _serves(self, host: str) -> bool:
        """Whether we answer to this host. A server on all interfaces answers to any IP address.

        That is safe, since another site can point a name of its own at us, but no address.
        """
        name = _name_in(host)
        return name in self._names or (self._is_everywhere and _as_address(name) is not None)


def _name_in(host: str) -> str:
    """The name of a host without its scheme and port, or ``""`` if it is malformed."""
    if host.count(":") > 1 and "[" not in host and "//" not in host:
        return host.lower()  # a bare IPv6 address
    try:
        return "" if "@" in host else urlsplit(host if "//" in host else f"//{host}").hostname or ""
    except ValueError:
        return ""


def _as_address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _as_address(name)
    return address.is_loopback if address else name.lower() == "localhost"
