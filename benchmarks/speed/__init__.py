"""Times every command, Python call and route, beside an earlier commit and beside other programs.

A *job* is one piece of work on one input, and a *side* is a version of wavefolk that does it.

| File | What it holds |
|---|---|
| ``jobs`` | what a job is, and what a run of it gives |
| ``inputs``, ``kern`` | the files that the jobs work on |
| ``sides`` | the versions, each kept apart from the other |
| ``commands``, ``calls``, ``routes``, ``counts`` | the jobs |
| ``answers`` | what the sides must agree on |
| ``peers`` | the same work by other programs |
| ``worker`` | the process in which a side makes the calls |
| ``runner`` | how often a job runs, and in which order |
| ``targets``, ``table`` | what some jobs must reach, and the output |
"""
