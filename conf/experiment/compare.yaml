# @package _global_
# Every built-in design on the same drops, with `joint` under each of its objectives.
designs: [orthogonal, random, smart, matching, successive, fp, joint]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      tau: 6,10,16
      joint.objective: nmse,se,fair
