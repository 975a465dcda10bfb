"""The method of Velarde, Weyde and Meredith (2013), once plainly and once fast.

Read ``method`` first. It is the paper in the paper's order, and the definition of all else here.
Then read ``models``, where ``PaperModel`` and ``MultiscaleModel`` take the same steps through a
fast engine. The engine is ``method`` with five shortcuts, none of which changes an answer:

1. **One batch** (``segmenter``). All melodies lie end to end in one tensor. They are filtered once,
   and can then be cut in many ways.
2. **Equal segments once** (``distinct``). Folk tunes repeat their figures, so only the distinct
   segments are searched, and their copies are counted.
3. **No padding** (``distinct``). Two segments are compared over the length of the longer one, and
   not over that of the longest of all.
4. **Lower bounds** (``search``). A cheap bound rules out most pairs, and ``torch.cdist`` measures
   the rest.
5. **Votes from the nearest alone** (``votes``). One search serves every k, and a further distance
   is measured only where it may settle a tied vote.

``loops`` holds compiled twins of the last two, for large jobs on a CPU.

The engine also does three things that ``method`` leaves out: it ranks melodies by similarity, casts
a ``majority`` vote with random draws among ties, and rescales time for each song.
"""
