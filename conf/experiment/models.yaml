# @package _global_
# Every design on the same drops, under each model and the per-user power limit.
designs: [orthogonal, random_assignment, reuse, greedy, worst_first, colouring, smart, matching,
          search, random, successive, fp, joint]
drops: 10  # `make models` adds more where they are cheap
joint:
  constraint: per_user
fp:
  max_iterations: 100000  # so that it converges, as `joint` nearly does in its 200
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: mr,zf,mmse,downlink,max_min,scattering,cellfree,demir2021
      tau: 6,10,16
      joint.objective: nmse,se,fair,weakest
      search.objective: nmse,se,weakest
