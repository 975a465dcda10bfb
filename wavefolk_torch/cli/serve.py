"""``wavefolk serve``."""

from __future__ import annotations

import os
import socket
import sys
import threading
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlencode

from wavefolk_torch.cli import inputs, options
from wavefolk_torch.cli.console import say
from wavefolk_torch.errors import (
    SettingError,
    check_integer,
    check_number,
    first_line,
    missing_extra,
)


def add_commands(commands: options.Commands) -> None:
    command = options.add_command(
        commands, serve, "search, browse and review a collection in a browser"
    )
    command.add_argument(
        "collection", nargs="?", default="demo", help=f"{options.COLLECTION} (demo)"
    )
    command.add_argument("--port", type=int, default=8765, help="0 takes any free one (8765)")
    command.add_argument(
        "--host",
        default="127.0.0.1",
        help="the address to listen on (loopback); others need a token",
    )
    command.add_argument(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="a further name that it may be reached by",
    )
    command.add_argument("--decisions", type=Path, metavar="FILE", help="where to keep the review")
    command.add_argument("--no-browser", action="store_true", help="do not open the page")
    options.add_strictness(command)
    options.add_recordings(command)
    options.add_opening(command)


def serve(args: Namespace) -> int:
    if not all(map(find_spec, ("flask", "waitress", "Bio"))):
        raise missing_extra("wavefolk serve", "web")
    import webbrowser

    from wavefolk_torch.web.app import create_app
    from wavefolk_torch.web.recordings import close_tapes
    from wavefolk_torch.web.server import listen
    from wavefolk_torch.web.state import ServerState, warm_up

    check_integer("--port", args.port, 0, 65_535)
    check_number("--strictness", args.strictness, 0.01, 100)
    args.skip_unreadable = True  # the page names such files, until they are mended
    follower, catalogue = inputs.open_for_serving(args.collection, args)
    state = ServerState(catalogue, follower, args.strictness)
    app = create_app(state, args.allow_host, args.host, os.environ.get("WAVEFOLK_TOKEN"))
    try:
        server, port = listen(app, args.host, args.port)
    except (OSError, ValueError) as error:
        raise SettingError(
            f"cannot listen on --host {args.host} --port {args.port}: {first_line(error)}"
        ) from None
    own, for_others = _addresses(args.host, port, app.config["ACCESS"].token)
    say(f"your decisions are kept in {catalogue.file}")
    if for_others:
        say(f"it listens on all interfaces: on this machine, it is also at {own}")
    print(f"wavefolk is at {for_others or own} (Ctrl+C stops it)", flush=True)
    if not args.no_browser and sys.stdout.isatty():
        webbrowser.open(own)
    state.start_watching()
    warming = threading.Thread(target=warm_up, args=[follower.snapshot], daemon=True)
    warming.start()
    try:
        server.run()
    finally:
        close_tapes(app)
        state.close()
        warming.join()  # Python must not exit while torch is at work on another thread
    return 0


def _addresses(host: str, port: int, token: str | None) -> tuple[str, str | None]:
    """The address on this machine and, if it listens on all interfaces, the one for others."""

    def address(name: str) -> str:
        name = f"[{name}]" if ":" in name else name
        return f"http://{name}:{port}/" + (f"?{urlencode({'token': token})}" if token else "")

    if loopback := {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host):
        return address(loopback), address(socket.gethostname())
    return address(host), None
