# @package _global_
# Every design on the same drops, under each model and the per-user power limit.
designs: [orthogonal, reuse, greedy, smart, matching, random, successive, fp, joint]
drops: 100
joint:
  constraint: per_user
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: mr,zf,mmse,downlink,max_min,scattering,cellfree
      tau: 6,10,16
      joint.objective: nmse,se,fair
