"""All that concerns sound: from a file to a ``Recording``, and from there to melodies.

Read ``recording`` first. It takes a file through these steps, in order:

1. ``decoding`` gives the samples.
2. ``frames`` analyses them into the salience of every semitone, and into a ``pitch`` track.
3. ``kinds`` tells music from speech, noise and steady tones.
4. ``notes`` cuts the pitch track into notes.

``search/`` then compares recordings with melodies, and begins with ``search/clip.py``. Beside
those, ``reading`` hears the recordings among other files, and ``correction`` applies a person's
changes to the notes that were heard.
"""
