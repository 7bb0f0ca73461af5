# @package _global_
# Every combination of the settings that Al-Salihi et al. leave open.
successive:
  start: real
save_pilots: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      network.cell_km: 0.25,0.5,1.0,1.5,2.0
      network.association: strongest,geometric
      estimator: mmse,despread
      tau: 6,10,16
      orthogonal.assignment: random,same,independent
      orthogonal.symmetric: true,false
