# @package _global_
# The cell-free literature's usual setting: many small APs, scattered over a wrapped square.
network:
  kind: cellfree
  path_loss_db: 140.6  # 30.5 + 36.7 log10(metres)
  path_loss_exponent: 3.67
  shadowing_db: 4.0
C: 100
K: 40
M: 4
serving: 10
noise_dbm: -94.0
pilot_power_mw: 100.0
data_power_mw: 100.0
