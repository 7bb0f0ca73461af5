# @package _global_
# Gains from the file `network.path`, which also says how many cells, users and drops there are.
network:
  kind: file
C: null
N: null
K: null
drops: null
