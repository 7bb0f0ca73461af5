# @package _global_
# The running example of "Massive MIMO Networks": multi-cell MMSE under local scattering.
defaults:
  - override /network: bjornson2017
M: 100
noise_dbm: -94.0
pilot_power_mw: 100.0
data_power_mw: 100.0
fading: scattering
spread_deg: 10.0
receiver: mmse
capacity_bound: textbook
