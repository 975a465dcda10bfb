defaults:
  - common
  - _self_
  - experiment: null

checkpoint: null # evaluate this checkpoint's model instead of model=
trust: null # the class of your own that a checkpoint may import
protocol: leave_one_out # leave_one_out, leave_group_out
train_on: null # train first, on this file, folder, list of them, or named corpus
train_labels: null # a table of id and family for train_on
folds: null # or cross-validate, in this many folds of whole families
init_from: null # start that training from this checkpoint's weights
resume: true # go on with a training that was interrupted in the same job folder
leak_check: true # refuse a model of your own that votes, if a query's own label sways it
export_similarity: false # write similarity.npz: true (as ranked), or before_expansion
export_embeddings: false # write embeddings.npz

hydra:
  job:
    name: evaluate
