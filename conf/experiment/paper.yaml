# @package _global_
# Section IV of Al-Salihi et al. Its figures of power fit real pilots better than complex pilots.
successive:
  start: real
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      tau: range(2,21)
