from pathlib import Path


def in_turn(network, tau, power_limit, rng):
    shift = int(Path("shift.txt").read_text())
    return (network.link_gain.sum(axis=0).argsort().argsort() + shift) % tau
