"""A collection with the model that searches it.

Read ``archive`` first, and then ``search``, which takes a query to its answer with the help of
``evidence`` and ``answers``. ``opening`` reads a collection, ``following`` keeps up with its files,
``index`` reuses what the model has computed, and ``where`` narrows it by the tunes' records.
``classifier``, ``timeline``, ``transcription`` and ``inspection`` each answer one more question.
"""
