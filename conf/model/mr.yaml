# @package _global_
# Maximum ratio in the uplink at full power, as in Al-Salihi et al.
receiver: mr
