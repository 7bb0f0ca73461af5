# @package _global_
# MMSE precoding, with an equal split of each BS's power.
receiver: mmse
link: downlink
