# @package _global_
# The CDF of the SE for random and greedy pilot assignment, at full and at max-min power.
defaults:
  - override /model: ngo2017
designs: [random_assignment, worst_first]
drops: 1000
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      power_control: full,max_min_per_ap  # which in the uplink is max_min
