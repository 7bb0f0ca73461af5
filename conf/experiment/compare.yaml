# @package _global_
# Seven designs on the same drops, with `joint` under each of its objectives.
designs: [orthogonal, random, smart, matching, successive, fp, joint]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      tau: 6,10,16
      joint.objective: nmse,se,fair
