# @package _global_
# The paper's 880 cells, with the vote and the padding that reproduce its tables.
representation: [wr, vr]
segmentation: [ws, lbdm]
scale: [0, 1, 2, 3, 4, 5, 6, 7]
threshold: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
metric: [cityblock, euclidean]
k: [1, 2, 3, 4, 5]
vote: majority
padding: reflect_once
