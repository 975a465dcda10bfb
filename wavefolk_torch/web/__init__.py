"""The local page: a JSON interface on ``collection/``, and static files that call it."""
