"""waitress, with a port that is ours alone, and with its own refusals in JSON like all others."""

import json
import socket
from copy import copy
from typing import Any

from flask import Flask
from waitress import create_server
from waitress.channel import HTTPChannel
from waitress.parser import HTTPRequestParser
from waitress.server import BaseWSGIServer
from waitress.task import ErrorTask
from werkzeug.wrappers import Request

from wavefolk_torch.io.files import too_large
from wavefolk_torch.web.access import Access
from wavefolk_torch.web.recordings import MAX_TAPE_BYTES

_REFUSED_BYTES = 2 * 2**20  # enough that a usual call is told why it is refused


class _JsonErrorTask(ErrorTask):  # type: ignore[misc]
    def execute(self) -> None:
        error = self.request.error
        message = str(too_large("the request", self.request.adj.max_request_body_size // 2))
        body = json.dumps({"error": message if error.code == 413 else error.body}).encode()
        headers = [("Content-Type", "application/json")]
        error.to_response = lambda *_: (f"{error.code} {error.reason}", headers, body)
        super().execute()


class _Parser(HTTPRequestParser):  # type: ignore[misc]
    """Sets a request's limit of size by its headers, since waitress stores its body whole.

    A caller who will be refused may send next to nothing, and only a tape may be very large.
    """

    adj: Any  # waitress's settings
    access: Access

    def parse_header(self, header_plus: bytes) -> None:
        super().parse_header(header_plus)
        environ = {f"HTTP_{name}": value for name, value in self.headers.items()}
        is_refused = self.access.refusal(Request(environ | {"QUERY_STRING": self.query}))
        if is_refused or self.path == "/api/timelines":
            self.adj = copy(self.adj)
            self.adj.max_request_body_size = _REFUSED_BYTES if is_refused else 2 * MAX_TAPE_BYTES


def _channel_for(access: Access) -> type:
    parser = type("Parser", (_Parser,), {"access": access})
    parts = {"error_task_class": _JsonErrorTask, "parser_class": parser}
    return type("Channel", (HTTPChannel,), parts)


def listen(app: Flask, host: str, port: int) -> tuple[Any, int]:
    """Bind the port, and return the server, which is still to be run, and the port's number."""
    sockets: list[socket.socket] = []
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    for family, address in dict.fromkeys((entry[0], entry[4][0]) for entry in found):
        sockets.append(_bound(family, str(address), port))
        port = sockets[0].getsockname()[1]
    parts: dict[int, Any] = {}
    # Above the app's limit, so that most large files are read to the end: a browser shows no
    # answer to an upload that is broken off.
    limit = 2 * app.config["MAX_CONTENT_LENGTH"]
    server = create_server(
        app,
        parts,
        sockets=sockets,
        threads=16,
        max_request_body_size=limit,
        channel_request_lookahead=1,  # so that it notices when a caller has gone
    )
    for part in parts.values():
        if isinstance(part, BaseWSGIServer):
            part.channel_class = _channel_for(app.config["ACCESS"])
    return server, port


def _bound(family: int, address: str, port: int) -> socket.socket:
    own = socket.socket(family, socket.SOCK_STREAM)
    # On Windows, SO_REUSEADDR would let two servers share the port. Elsewhere it only allows a
    # quick restart.
    own.setsockopt(
        socket.SOL_SOCKET, getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR), 1
    )
    if family == socket.AF_INET6:
        own.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    own.bind((address, port))
    return own
