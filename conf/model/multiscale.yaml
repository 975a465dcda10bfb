_target_: wavefolk_torch.MultiscaleModel
scales: null # null: the fitted scales and weights
weights: null # one for each scale; null: equal
representation: ${representation}
segmentation: ${segmentation}
threshold: ${threshold}
metric: ${metric}
k: ${k}
rate: ${rate}
vote: ${vote}
padding: ${padding}
song_scale: ${song_scale}
seed: ${seed}
