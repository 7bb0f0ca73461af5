# @package _global_
# The network of Demir et al., "Foundations of User-Centric Cell-Free Massive MIMO".
network:
  kind: cellfree
  path_loss_db: 140.6
  path_loss_exponent: 3.67
  shadowing_db: 4.0
  decorrelation_km: 0.009
C: 100
K: 40
