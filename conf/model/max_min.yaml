# @package _global_
# MMSE in the uplink, with the powers that are best for the weakest user.
receiver: mmse
power_control: max_min
