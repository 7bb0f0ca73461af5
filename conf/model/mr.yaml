# @package _global_
# Maximum ratio in the uplink at full power, as in the paper.
receiver: mr
