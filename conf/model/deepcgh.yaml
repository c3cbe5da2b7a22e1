_target_: xrqa_torch.training.DeepCGHTask
network:
  channels: 3
  width: 64
  levels: 3
  interleave: 4
  optics:
    kind: asm  # or fourier, which ignores the rest
    wavelength: [638.0e-9, 520.0e-9, 450.0e-9]  # metres, one for each channel
    pitch: 8.0e-6
    distance: 0.02
    pupil: null
    padded: false
loss:
  _target_: torch.nn.MSELoss  # or xrqa_torch.PerceptualLoss
