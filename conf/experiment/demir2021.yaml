# @package _global_
# The CDF of the SE for each operation and receiver, in the uplink and the downlink.
defaults:
  - override /model: demir2021
designs: [greedy]
drops: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      link: uplink,downlink
      operation: centralised,distributed
      receiver: mmse,partial_mmse,rzf,mr
