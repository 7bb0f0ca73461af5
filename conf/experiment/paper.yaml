# @package _global_
# The paper's Section IV. Its power figures fit real pilots better than complex ones.
successive:
  start: real
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      tau: range(2,21)
