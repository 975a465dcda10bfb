_target_: wavefolk_torch.LearnedModel
width: 64
wavelets: true # false leaves the Haar features out
epochs: 10
steps: null # batches in an epoch; null: three passes over the data, from 20 to 200
batch: 48 # pairs of relatives
learning_rate: 0.006
validation: 0.1 # share of the families with relatives, up to 100 of them
seed: ${seed}
