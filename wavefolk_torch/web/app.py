"""The server: its page, its calls, and errors as JSON."""

from collections.abc import Iterable
from pathlib import Path

from flask import Flask, Response, abort, jsonify, redirect, request
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge
from werkzeug.wrappers import Response as BaseResponse

from wavefolk_torch.errors import CatalogueError, ConflictError, NameTakenError, WavefolkError
from wavefolk_torch.io.files import MAX_FILE_BYTES, MAX_RECORDING_BYTES, too_large
from wavefolk_torch.report.engraving import EngravingError
from wavefolk_torch.web.access import Access
from wavefolk_torch.web.browsing import browsing
from wavefolk_torch.web.deciding import deciding
from wavefolk_torch.web.recordings import recordings
from wavefolk_torch.web.rendering import rendering
from wavefolk_torch.web.searching import searching
from wavefolk_torch.web.state import ServerState
from wavefolk_torch.web.variation import variation

_STATUS = {ConflictError: 409, CatalogueError: 500, EngravingError: 500}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' blob:; media-src 'self' blob:; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def create_app(
    state: ServerState,
    hosts: Iterable[str] = (),
    address: str = "127.0.0.1",
    token: str | None = None,
) -> Flask:
    """Make the app. The arguments after ``state`` are those of ``Access``."""
    app, access = Flask(__name__, static_folder=None), Access(address, hosts, token)
    app.config.update(MAX_CONTENT_LENGTH=MAX_RECORDING_BYTES, STATE=state, ACCESS=access)
    for calls in (browsing, searching, rendering, deciding, recordings, variation):
        app.register_blueprint(calls)
    pages = _read_pages()  # once, so that no request ever names a file on disk

    @app.before_request
    def check_caller() -> BaseResponse | None:
        if reason := access.refusal(request):
            abort(403, reason)
        if request.path == "/" and "token" in request.args:  # take it out of the address bar
            return access.remember(redirect("./"))
        return None

    @app.before_request
    def limit_size() -> None:
        if "file" not in request.args:
            request.max_content_length = MAX_FILE_BYTES

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.get("/")
    @app.get("/<path:name>")
    def page(name: str = "index.html") -> Response:
        if name not in pages:
            abort(404)
        return Response(pages[name], mimetype=_TYPES[name.rpartition(".")[2]])

    @app.errorhandler(WavefolkError)
    def refuse(error: WavefolkError) -> tuple[Response, int]:
        status = next((code for kind, code in _STATUS.items() if isinstance(error, kind)), 400)
        answer: dict[str, object] = {"error": str(error)}
        if isinstance(error, ConflictError):
            answer["revision"] = state.catalogue.revision  # with which the person can insist
        if isinstance(error, NameTakenError):
            answer["taken"] = error.taken
        return jsonify(answer), status

    @app.errorhandler(HTTPException)
    def fail(error: HTTPException) -> tuple[Response, int]:
        message = error.description
        if isinstance(error, RequestEntityTooLarge):
            message = str(too_large("the file", request.max_content_length or 0))
        return jsonify(error=message), error.code or 500

    return app


def _read_pages() -> dict[str, bytes]:
    """The files of the page, by their path in an address."""
    folder = Path(__file__).with_name("static")
    return {
        file.relative_to(folder).as_posix(): file.read_bytes()
        for file in folder.rglob("*")
        if file.suffix[1:] in _TYPES
    }
