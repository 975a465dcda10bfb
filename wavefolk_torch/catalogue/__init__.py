"""A person's decisions about an archive. ``docs/families.md`` states the rules.

Decisions are entries in an append-only log, to which only a person's act writes. Each melody's
family follows from that log and the labels of the files. Read in this order:

1. ``catalogue``: the public class, which holds the lock and calls all the rest.
2. ``rows``: what is stored, above all the log's entries and their facts.
3. ``labelling``: from the log and the labels to each melody's family.
4. ``deciding``: from what a person does to a new entry, unless it conflicts with a later one.
5. ``recognition``, ``relabelling`` and ``questions``: which tune is which after the files have
   changed, which family a label stands for, and what only the person can settle. ``notices``
   has what they need only be told.
6. ``review``: the suggestions that are left to decide.

The rest is storage. ``store`` has all the SQL, ``file`` keeps memory in step with the file,
``copies`` backs it up, ``finding`` locates it, ``resuming`` asks it where its labels came from, and
``migrations`` reads earlier formats.
"""
