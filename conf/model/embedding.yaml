# Any network, trained by us: model=embedding model.encoder._target_=my_net.MyNet
_target_: wavefolk_torch.EmbeddingModel
encoder:
  _target_: wavefolk_torch.ConvEncoder # or GRUEncoder. Add arguments as +model.encoder.width=32
loss:
  _target_: wavefolk_torch.ContrastiveLoss
augmentation:
  _target_: wavefolk_torch.Variation # model.augmentation=null trains without
epochs: 5
steps: null # batches in an epoch; null: three passes over the data, from 20 to 200
batch: 48 # pairs of relatives
learning_rate: 0.006
weight_decay: 0.3
max_notes: 256 # of each melody, from its start
variant_strength: 0.15 # with few labels or none: how far the variants that stand in for relatives stray
validation: 0.1 # share of the families with relatives, up to 100 of them
seed: ${seed}
