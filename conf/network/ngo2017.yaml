# @package _global_
# The network of Ngo et al., "Cell-Free Massive MIMO Versus Small Cells".
network:
  kind: cellfree
  path_loss_db: 140.715
  path_loss_exponent: 3.5
  breakpoints_km: [0.01, 0.05]
  shadowing_db: 8.0
  height_km: 0.0
C: 100
K: 40
