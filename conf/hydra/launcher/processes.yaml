# Several processes on this machine. Needs the joblib extra.
defaults:
  - joblib

n_jobs: 2 # joblib divides the cores among them
batch_size: 1
