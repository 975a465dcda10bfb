"""The process in which a side makes the calls. It answers each line of JSON with another."""

import json
import os
import re
import sys
import tempfile
import time
import traceback
from dataclasses import asdict
from operator import attrgetter
from pathlib import Path
from typing import Any

import wavefolk_torch as wf
from benchmarks.speed.answers import figures, ranking
from benchmarks.speed.calls import CALLS, Case
from benchmarks.speed.jobs import LackingError
from benchmarks.speed.peers import PEERS


def answer_in(result: Any) -> object:
    """What two versions must agree on in the result of a call, or ``None``."""
    if hasattr(result, "matches"):
        return ranking(list(map(asdict, result.matches)))
    if hasattr(result, "stretches") and isinstance(result.stretches, list):
        return [stretch.id for stretch in result.stretches]
    if hasattr(result, "doubts"):
        return [doubt.id for doubt in result.doubts]
    if hasattr(result, "metrics"):
        return figures(result.metrics)
    if isinstance(result, wf.Corpus):
        return [len(result), sum(int(melody.pitch.sum()) for melody in result)]
    if isinstance(result, list):
        answers = list(map(answer_in, result))
        return answers if any(answers) else None
    family = getattr(result, "family", None)
    return family if isinstance(family, str) else None


def _require(public_name: str) -> None:
    try:
        attrgetter(public_name)(wf)
    except AttributeError:
        raise LackingError(f"there is no {public_name}") from None


def time_call(name: str, case: Case) -> dict[str, object]:
    if name in PEERS:
        work = PEERS[name](case.path)
    else:
        _require(re.split("[ ,]", name)[0])
        work = next(call for call in CALLS if call.name == name).prepare(case)
    began = time.perf_counter()
    result = work()
    return {"seconds": time.perf_counter() - began, "answer": answer_in(result)}


def main(work: Path) -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints must not be taken for a reply
    cases: dict[str, Case] = {}
    scratch = Path.cwd()
    for name, path, run in map(json.loads, sys.stdin):
        case = cases.setdefault(path, Case(Path(path), work))
        case.run = run
        os.chdir(tempfile.mkdtemp(dir=scratch))
        os.environ["WAVEFOLK_HOME"] = str(Path.cwd() / "home")
        try:
            reply = time_call(name, case)
        except Exception as error:  # it is shown in the job's row, and the other jobs go on
            traceback.print_exc()
            reply = {"error": repr(error), "is_lacking": isinstance(error, LackingError)}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
