# @package _global_
# A cell-free network in its usual setting.
defaults:
  - override /network: cellfree
