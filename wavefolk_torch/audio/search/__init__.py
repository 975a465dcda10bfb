"""How a clip, a tape or a box of recordings meets written melodies.

Read ``clip`` first: which melody is this hum, or this other short recording? It joins two ways to
compare sound with a melody:

- ``contour`` follows the pitch track, and so suits one voice.
- ``salience`` looks at all pitches at once, and so suits a band.

``tape`` uses both to say which tune is played when in a long recording. ``box`` turns the question
round, and finds a melody in many recordings. ``loops`` holds compiled twins of the tensor code.
"""
