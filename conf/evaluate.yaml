defaults:
  - common
  - _self_
  - experiment: null

checkpoint: null # evaluate this checkpoint's model instead of model=
trust: null # the class of your own that the checkpoint may import
protocol: leave_one_out # leave_one_out, leave_group_out
export_similarity: false # write similarity.npz

hydra:
  job:
    name: evaluate
