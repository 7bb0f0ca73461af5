# @package _global_
# Local scattering at an array of 64 antennas.
fading: scattering
M: 64
