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

from wavefolk_torch.io.files import too_large
from wavefolk_torch.web.recordings import MAX_TAPE_BYTES


class _JsonErrorTask(ErrorTask):  # type: ignore[misc]
    def execute(self) -> None:
        error = self.request.error
        message = str(too_large("the request", self.request.adj.max_request_body_size // 2))
        body = json.dumps({"error": message if error.code == 413 else error.body}).encode()
        headers = [("Content-Type", "application/json")]
        error.to_response = lambda *_: (f"{error.code} {error.reason}", headers, body)
        super().execute()


class _Parser(HTTPRequestParser):  # type: ignore[misc]
    """Allows a tape's size only to our own page, since waitress stores each request whole."""

    adj: Any  # waitress's settings

    def parse_header(self, header_plus: bytes) -> None:
        super().parse_header(header_plus)
        is_ours = self.headers.get("SEC_FETCH_SITE", "same-origin") == "same-origin"
        if is_ours and self.path == "/api/timelines":
            self.adj = copy(self.adj)
            self.adj.max_request_body_size = 2 * MAX_TAPE_BYTES


class _Channel(HTTPChannel):  # type: ignore[misc]
    error_task_class = _JsonErrorTask
    parser_class = _Parser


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
            part.channel_class = _Channel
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
