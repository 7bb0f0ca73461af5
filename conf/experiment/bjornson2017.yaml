# @package _global_
# A cell's sum SE against the antennas, for each receiver and three pilot reuse factors.
defaults:
  - override /model: bjornson2017
designs: [reuse]
drops: 30
skip_invalid: true  # zero forcing needs more than ten antennas
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      tau: 10,20,40
      M: 10,20,40,60,80,100
      receiver: mr,zf,rzf,mmse
