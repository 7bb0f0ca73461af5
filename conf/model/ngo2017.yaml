# @package _global_
# Ngo et al.'s cell-free scenario: single-antenna APs, which all serve every user with equal weights.
defaults:
  - override /network: ngo2017
M: 1
tau: 20
noise_dbm: -91.965
pilot_power_mw: 100.0
data_power_mw: 100.0
receiver: mr
clusters: all
weights: equal
power_control: ${by_link:full,fractional}
power_exponent: ${by_link:null,1.0}
bs_power_mw: ${by_link:null,200.0}
