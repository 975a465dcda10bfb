"""The routes of the server, over HTTP. Each side has one server for all the jobs on a collection.

As with a call, a route is given as a function that prepares the request and returns what is timed.
"""

import json
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from http.client import HTTPConnection
from itertools import count
from typing import Any
from urllib.parse import urlencode

from benchmarks.speed import inputs as i
from benchmarks.speed.answers import ranking
from benchmarks.speed.calls import QUERY_RUNS, Work
from benchmarks.speed.inputs import Input
from benchmarks.speed.jobs import SIZES, FailedError, Job, LackingError, Run
from benchmarks.speed.sides import Side, failure_in

GROUP = "Routes"

_COLLECTIONS = (i.SONGS_360, i.SONGS_7000)
_PATIENCE = 120  # seconds
_NAMES = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B"]
_TYPED_NOTES = 14


class Server:
    """``wavefolk serve`` on a copy of a collection, and what the requests to it need."""

    def __init__(self, side: Side, given: Input) -> None:
        self.work, self.run, self._numbers = side.work, 0, count()
        folder = side.new_folder(f"serve {given.name}")
        self.tunes, source = folder / "tunes", given.path(side.work)
        self.tunes.mkdir()
        for file in source.iterdir() if source.is_dir() else [source]:
            shutil.copyfile(file, self.tunes / file.name)
        began = time.perf_counter()
        words = ["-m", "wavefolk_torch", "serve", "tunes", "--port", "0", "--no-browser"]
        self._process = side.start(words, folder, stdout=subprocess.PIPE)
        side.at_exit.callback(self.stop)
        assert self._process.stdout
        if not (port := re.search(r"127\.0\.0\.1:(\d+)", self._process.stdout.readline())):
            raise failure_in(folder)
        self._connection = HTTPConnection("127.0.0.1", int(port[1]), timeout=_PATIENCE)
        self.ask("GET /api/collection")
        self.seconds_to_start = time.perf_counter() - began
        # A new server gets ready for sound in the background. This waits until that is done.
        self.ask("POST /api/search", i.CLIP.path(side.work).read_bytes(), file="clip.opus")

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait()

    def ask(self, route: str, body: object = None, **query: object) -> Any:
        """Make a request such as ``GET /api/melody``, and give its JSON or its bytes."""
        method, path = route.split()
        is_json = isinstance(body, dict)
        content: Any = json.dumps(body) if is_json else body
        headers = {"Content-Type": "application/json"} if is_json else {}
        self._connection.close()  # the server drops one that has been idle
        self._connection.request(method, f"{path}?{urlencode(query, True)}", content, headers)
        response = self._connection.getresponse()
        reply = response.read()
        if response.status >= 400:
            is_unknown = b"requested URL was not found" in reply
            raise (LackingError if is_unknown else FailedError)(f"{route}: {reply.decode()}")
        return json.loads(reply) if "json" in response.getheader("Content-Type", "") else reply

    def wait(self, route: str, is_ready: Callable[[Any], object], **query: object) -> Any:
        """Ask again and again, as the page does."""
        deadline = time.monotonic() + _PATIENCE
        while not is_ready(reply := self.ask(route, **query)):
            if time.monotonic() > deadline:
                raise FailedError(f"{route}: still not ready after {_PATIENCE} s")
            time.sleep(0.05)
        return reply

    @cached_property
    def queries(self) -> list[Any]:
        return i.songs_in(i.QUERIES.path(self.work))

    @cached_property
    def ids(self) -> list[str]:
        return [row["id"] for row in self.ask("GET /api/melodies", limit=300)["items"]]

    @cached_property
    def families(self) -> list[str]:
        """The largest first."""
        rows = self.ask("GET /api/families", limit=1000)["items"]
        return [row["family"] for row in sorted(rows, key=lambda row: -row["size"])]

    @cached_property
    def tape(self) -> str:
        return f"/api/timelines/{_timeline(self)['id']}"

    @property
    def id(self) -> str:
        """For each run another member."""
        return self.ids[self.run * 13 % len(self.ids)]

    def melody(self) -> dict[str, Any]:
        return {"melody": self.ask("GET /api/melody", id=self.id)}

    def typed(self, with_octaves: bool) -> dict[str, str]:
        pitches = self.queries[self.run % len(self.queries)]["features"]["midipitch"]
        names = [_NAMES[p % 12] + str(p // 12 - 1) * with_octaves for p in pitches[:_TYPED_NOTES]]
        return {"notes": " ".join(names)}

    def new_name(self) -> str:
        return f"Family {next(self._numbers)}"

    def decide(self) -> dict[str, Any]:
        """Put a member in a new family, and give the family's name and the decision's number."""
        family = self.new_name()
        decision = self.ask("POST /api/assign", {"ids": [self.id], "family": family})
        return {"family": family, "number": decision["number"]}


Prepare = Callable[[Server], Work]


@dataclass(frozen=True)
class Route:
    """Its name starts with the method and the rule, as Flask has it.

    Attributes:
        is_remembered: Whether a server keeps the answer, so that a second run needs a new one.
        leaves_work: Whether the server goes on working, and would slow down the other side.
    """

    name: str
    prepare: Prepare
    runs: int | None = None
    inputs: Sequence[Input] = _COLLECTIONS
    is_compared: bool = True
    is_remembered: bool = False
    leaves_work: bool = False


def _request(
    name: str,
    body: Callable[[Server], object] = lambda _: None,
    query: Callable[[Server], dict[str, Any]] = lambda _: {},
    **options: Any,
) -> Route:
    """A route that is timed by one request to the address in its name."""
    route = name.partition(",")[0]
    return Route(name, lambda s: partial(s.ask, route, body(s), **query(s)), **options)


def _hum(server: Server) -> Work:
    file = sorted(i.HUMS.path(server.work).iterdir())[server.run * 20]
    return partial(server.ask, "POST /api/search", file.read_bytes(), file=file.name)


def _upload(server: Server) -> Any:
    return server.ask("POST /api/timelines", i.MINUTE.path(server.work).read_bytes(), file="a.opus")


def _timeline(server: Server) -> Any:
    route = f"GET /api/timelines/{_upload(server)['id']}"
    tape = server.wait(route, lambda tape: tape["state"] in ("done", "failed"))
    if tape["error"]:
        raise FailedError(tape["error"])
    return tape


def _deleting(server: Server) -> Work:
    route = f"DELETE {server.tape}"
    del server.tape
    return partial(server.ask, route)


def _redoing(server: Server) -> Work:
    server.ask("POST /api/undo", decision := {"number": server.decide()["number"]})
    return partial(server.ask, "POST /api/redo", decision)


def _answering(server: Server) -> Work:
    """Move a tune that has been decided on to another family's folder, which raises a question."""
    song = server.queries[0] | {"id": f"moved-{server.new_name().split()[1]}"}
    first, second = server.families[:2]
    version = server.ask("GET /api/collection")["version"]
    i.write_kern(server.tunes, [song | {"tunefamily": first}])
    server.wait("GET /api/collection", lambda now: now["version"] > version)
    (file,) = server.tunes.rglob(f"{song['id']}.krn")
    server.ask("POST /api/assign", {"ids": [song["id"]], "family": server.new_name()})
    (server.tunes / second).mkdir(exist_ok=True)
    file.rename(server.tunes / second / file.name)
    question, *_ = server.wait("GET /api/questions", lambda reply: reply["items"])["items"]
    return partial(server.ask, f"PUT /api/questions/{question['key']}", {"same": False})


def _review(server: Server) -> Any:
    """Wait for the exact suggestions. Once asked for, they are made anew after each decision."""
    return server.wait(
        "GET /api/review", lambda r: r["ready"] and not r["provisional"], open="true"
    )


def _rejecting(server: Server) -> Work:
    key = _review(server)["items"][0]["key"]
    return partial(server.ask, f"PUT /api/review/{key}", {"verdict": "rejected"})


def _member(server: Server) -> dict[str, Any]:
    return {"id": server.id}


def _family(server: Server) -> dict[str, Any]:
    return {"family": server.families[server.run]}


ROUTES = [
    _request("GET /"),
    Route("GET /<path:name>", lambda s: partial(s.ask, "GET /main.js")),
    # Browsing.
    _request("GET /api/collection"),
    _request("GET /api/families"),
    _request("GET /api/family", query=lambda s: {"name": s.families[0]}),
    _request("GET /api/melodies"),
    _request("GET /api/melodies, by words", query=lambda s: {"q": s.id}),
    _request("GET /api/melody", query=_member),
    _request("GET /api/labels.csv"),
    _request("GET /api/sound", query=_member, inputs=i.BOXES[:1], runs=2),
    # Searching.
    _request("POST /api/search, typed with octaves", lambda s: s.typed(True), runs=QUERY_RUNS),
    _request("POST /api/search, typed without octaves", lambda s: s.typed(False), runs=QUERY_RUNS),
    _request("POST /api/search, a melody", Server.melody, runs=5),
    Route("POST /api/search, a hum", _hum, 5),
    _request("GET /api/similar", query=_member, runs=5),
    _request("GET /api/compare", query=lambda s: {"id": s.id, "with": s.ids[-20:]}, runs=5),
    _request("POST /api/notation", lambda s: s.typed(False)),
    # Staves and downloads.
    _request("POST /api/staff", Server.melody, runs=5),
    _request("POST /api/play", Server.melody, runs=5),
    _request("GET /api/download, a family", query=lambda s: _family(s) | {"format": "abc"}, runs=3),
    _request("POST /api/download", Server.melody, lambda s: {"format": "midi"}, runs=5),
    _request("GET /api/alignment", query=_family, runs=2),
    _request(
        "GET /api/alignment/download, a score",
        query=lambda s: _family(s) | {"format": "score"},
        runs=1,
    ),
    # Tapes.
    Route("POST /api/timelines, a minute, until it is done", lambda s: partial(_timeline, s), 1),
    Route("GET /api/timelines/<id>", lambda s: partial(s.ask, f"GET {s.tape}")),
    Route("GET /api/timelines/<id>/sound", lambda s: partial(s.ask, f"GET {s.tape}/sound")),
    Route("GET /api/timelines/<id>/download", lambda s: partial(s.ask, f"GET {s.tape}/download")),
    Route("DELETE /api/timelines/<id>", _deleting, 1),
    # Deciding. The review comes late, since from then on the server works in the background.
    _request("POST /api/assign", lambda s: {"ids": [s.id], "family": s.new_name()}, runs=5),
    _request("POST /api/rename", lambda s: s.decide() | {"name": s.new_name()}, runs=5),
    _request("POST /api/undo", Server.decide, runs=5),
    Route("POST /api/redo", _redoing, 5),
    _request("GET /api/history"),
    _request("GET /api/questions"),
    Route(
        "GET /api/review, until it is ready", lambda s: partial(_review, s), 1, is_remembered=True
    ),
    Route("GET /api/review", lambda s: (_review(s), partial(s.ask, "GET /api/review"))[1]),
    Route("PUT /api/review/<key>", _rejecting, 1, leaves_work=True),
    # Earlier commits ask other questions. This adds a tune on our side alone, so it comes last.
    Route("PUT /api/questions/<key>", _answering, 1, is_compared=False),
]


def jobs() -> Iterator[Job]:
    """All jobs on one collection come together, so that its servers can then be stopped."""
    for size, given in zip(SIZES, _COLLECTIONS, strict=True):
        yield Job(GROUP, "serve, until it answers", size, given.text, partial(_start, given), 1)
        yield from _jobs_on(given, size)
    yield from _jobs_on(i.BOXES[0], "small")


def _jobs_on(given: Input, size: str) -> Iterator[Job]:
    for route in ROUTES:
        if given in route.inputs:
            attempt = partial(_attempt, route, given)
            job = Job(GROUP, route.name, size, given.text, attempt, route.runs)
            yield replace(job, is_compared=route.is_compared)


def _server(given: Input, side: Side, anew: bool = False) -> Server:
    """A side has one server at a time."""
    serves, server = side.kept.get("server", (None, None))
    if anew or serves != given:
        if server:
            side.kept.pop("server")[1].stop()
        side.kept["server"] = given, (server := Server(side, given))
    return server


def _start(given: Input, side: Side, _: int) -> Run:
    return Run(_server(given, side, anew=True).seconds_to_start)


def _attempt(route: Route, given: Input, side: Side, run: int) -> Run:
    # A run that is made again, after numba has compiled, must not find its answer ready.
    is_made_again = side.kept.get("latest") == (route, given, run)
    server = _server(given, side, anew=is_made_again or (route.is_remembered and run > 0))
    server.run, side.kept["latest"] = run, (route, given, run)
    work = route.prepare(server)
    began = time.perf_counter()
    reply = work()
    seconds = time.perf_counter() - began
    if route.leaves_work:
        server.stop()
        del side.kept["server"]
    return Run(seconds, _answer_in(reply))


def _answer_in(reply: Any) -> object:
    """The matches of a search, or else the tunes or families that a reply lists."""
    if not isinstance(reply, dict):
        return None
    if "matches" in reply:
        return ranking(reply["matches"])
    rows = reply.get("stretches") or reply.get("items") or []
    ids = [row.get("id") for row in rows]
    return ids if any(ids) else None
