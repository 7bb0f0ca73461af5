def design(network, tau, power_limit, rng, level=1.0):
    return level * rng.random((network.cells, tau, network.users))
