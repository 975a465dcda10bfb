"""``wavefolk serve``."""

import hashlib
import os
import sys
import webbrowser
from argparse import Namespace
from importlib.util import find_spec

from platformdirs import user_cache_path, user_data_path

from wavefolk_torch.cli.archives import open_archive
from wavefolk_torch.cli.console import say
from wavefolk_torch.errors import (
    SettingError,
    check_integer,
    check_number,
    first_line,
    missing_extra,
)


def serve(args: Namespace) -> int:
    if not all(map(find_spec, ("flask", "waitress", "verovio"))):
        raise missing_extra("wavefolk serve", "web")
    from waitress import create_server

    from wavefolk_torch.io.files import MAX_FILE_BYTES
    from wavefolk_torch.web.app import create_app
    from wavefolk_torch.web.desk import Desk

    check_integer("--port", args.port, 0, 65_535)
    check_number("--strictness", args.strictness, 0.01, 100)
    place = (
        os.path.realpath(args.collection) if os.path.exists(args.collection) else args.collection
    )
    name = hashlib.sha256(os.fsencode(place)).hexdigest()[:16]
    decisions = args.decisions or user_data_path("wavefolk") / "decisions" / f"{name}.json"
    desk = Desk(
        open_archive(args.collection, args),
        decisions,
        user_cache_path("wavefolk") / "graphs",
        args.strictness,
    )
    app = create_app(desk, [args.host, *args.allow_host])
    try:
        # Somewhat above the readers' limit, so that their own message answers most large files.
        server = create_server(
            app, host=args.host, port=args.port, threads=8, max_request_body_size=4 * MAX_FILE_BYTES
        )
    except (OSError, ValueError) as error:
        raise SettingError(
            f"cannot listen on --host {args.host} --port {args.port}: {first_line(error)}"
        ) from None
    port = getattr(server, "effective_port", None) or server.effective_listen[0][1]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(args.host, args.host)
    address = f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
    say(f"your decisions are kept in {decisions}")
    print(f"wavefolk is at {address} (Ctrl+C stops it)", flush=True)
    if not args.no_browser and sys.stdout.isatty():
        webbrowser.open(address)
    try:
        server.run()
    finally:
        desk.close()
    return 0
