# @package _global_
# Multi-cell MMSE in the uplink.
receiver: mmse
