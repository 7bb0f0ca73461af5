# @package _global_
# The 16 cells of Björnson et al., "Massive MIMO Networks".
network:
  kind: square
  cell_km: 0.25
  shadowing_db: 10.0
C: 16
