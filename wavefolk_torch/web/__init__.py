"""The local page: a JSON interface to an archive and its catalogue, and the files that call it.

Read in this order:

1. ``app``: the Flask application, and how errors are sent. ``access`` says who may call it.
2. ``state``: what lasts between requests, which is the catalogue and the review's suggestions.
3. ``messages``: what all calls share, from reading a request to a melody as JSON. ``members``
   gives the families as they are now, to every call.
4. The calls, one blueprint each: ``browsing``, ``searching``, ``deciding``, ``rendering`` and
   ``recordings``. ``docs/json.md`` describes them.

``tapes`` works on timelines, ``playback`` streams recordings, and
``server`` sets up waitress. The page itself is in ``static``.
"""
