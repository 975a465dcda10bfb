# What evaluate.yaml and train.yaml share.
defaults:
  - _self_
  - data: demo
  - model: paper
  - override /hydra/sweeper: wavefolk
  - override /hydra/job_logging: stdout

data:
  name: null
  path: null # a file, a folder or a list of them; takes the place of the named corpus
  labels: null # a table of id and family
  catalogue: false # take the families that you decided on the page
  decisions: null # the same, from this catalogue
  family: null # the column that holds the families, in that table or in a table of tunes
  group: null # the table's column for protocol=leave_group_out, if it is not called group
  track: null # the melody's track, spine, voice or staff, from 1
  channel: null # the melody's MIDI channel, from 1
  skip_unreadable: false
  exclude_ann: null # leave out melodies related to MTC-ANN; null: only for data=mtc_fs_inst
  keep_unlabelled: false # exclude_ann also leaves out the melodies without a family, unless this is set
  encoding: null # of the label table, such as cp1250; null: detect it

# The segment models. In an evaluation, a list for any of the first six runs a grid in one job.
representation: wr # wr, vr
segmentation: ws # ws, lbdm
scale: 1 # the wavelet spans 2^scale quarter notes
threshold: 0.4 # for lbdm
metric: cityblock # cityblock, euclidean
k: 1
rate: 8 # samples per quarter note
vote: shared # shared, majority
padding: reflect # reflect, reflect_once
song_scale: none # none, period, phrases

# passages and learned, also from a checkpoint. null keeps the model's own value.
shortlist: null # references that are aligned with a query; 0 aligns all
expansion: null # nearest references through which the ranking is expanded; in evaluate, for any model

device: auto # cpu, cuda, cuda:N, mps, or auto: a GPU for a job of 100,000 notes or more
spread_gpus: false # in a sweep, each worker on this machine keeps the GPU that has the fewest
seed: 0
report: true # figures and an HTML page

hydra:
  output_subdir: null # the job writes .hydra and its log itself, so that they appear with its results
  callbacks:
    sweep:
      _target_: wavefolk_torch.cli.launch.RememberSweep
  job:
    chdir: false
  help:
    template: |
      usage: wavefolk ${hydra.job.name} [--data PATH]... [--labels FILE] [--encoding NAME] [--skip-unreadable]
             [--family COLUMN] [--catalogue] [--decisions FILE] [--checkpoint FILE] [--init-from FILE]
             [-m] [KEY=VALUE]...

      The flags take any path as it is. -m sweeps over values given as KEY=A,B.
      train replaces a checkpoint only with --overwrite.

      Choices:
      $APP_CONFIG_GROUPS
      Keys and their defaults:
      $CONFIG
