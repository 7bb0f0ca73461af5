# @package _global_
# The running example of the cell-free textbook: user-centric clusters and centralised P-MMSE.
defaults:
  - override /network: demir2021
M: 4
noise_dbm: -94.0
pilot_power_mw: 100.0
data_power_mw: 100.0
fading: scattering
spread_deg: 15.0
elevation_spread_deg: 15.0
operation: centralised
receiver: partial_mmse
clusters: per_pilot
capacity_bound: textbook
power_control: ${by_link:full,fractional}
bs_power_mw: ${by_link:null,200.0}
