# @package _global_
# Zero forcing in the uplink.
receiver: zf
