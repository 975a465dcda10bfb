_target_: wavefolk_torch.AlignmentModel
weights: {} # by feature, over the fitted ones: +model.weights.haar_8=0
gap: 0.37
overlap: 0.63
emphasis: 0.33
