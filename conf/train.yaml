defaults:
  - common
  - _self_

checkpoint: null # the file to write; null: model.pt in the job's folder
overwrite: false # replace that file if it exists
weights: null # take the model from this checkpoint as it is, without training
init_from: null # or start the training from this checkpoint's weights
trust: null # the class of your own that those weights may import
resume: true # go on with an interrupted training

hydra:
  job:
    name: train
