# @package _global_
# The designs in a cell-free network, under the per-user power limit.
defaults:
  - override /network: cellfree
designs: [orthogonal, random, greedy, matching, successive, fp, joint]
drops: 30
joint:
  constraint: per_user
fp:
  max_iterations: 100000  # so that it converges, as `joint` nearly does in its 200
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      tau: 5,10
