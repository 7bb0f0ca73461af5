# @package _global_
# Seven designs on the same drops, with `joint` under each of its objectives.
designs: [orthogonal, random, smart, matching, successive, fp, joint]
fp:
  max_iterations: 100000  # so that it converges, as `joint` nearly does in its 200
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      tau: 6,10,16
      joint.objective: nmse,se,fair
