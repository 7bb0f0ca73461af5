from pathlib import Path


def design(network, tau, power_limit, rng, level=1.0):
    share = float(Path("share.txt").read_text())
    return share * level * rng.random((network.cells, tau, network.users))
