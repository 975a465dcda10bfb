"""From melodies to notation: ABC, MIDI, and the layout that ABC shares with the page's staves.

``layout`` takes the steps in order. ``rounding`` gives the notes times that can be written,
``repeats`` reads the repeat signs, ``bars`` cuts the notes into bars, and ``spelling`` names the
pitches. ``layout`` itself then chooses the note values, tuplets and beams.

``abc`` and ``midi`` write the downloads, and ``files`` names and zips them. ``barring`` is for
notes that were heard: it lays them into the bars of a written tune.
"""
