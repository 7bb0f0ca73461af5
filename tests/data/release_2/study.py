import functools

import numpy as np

import pipeline

TABLE = np.arange(1.0, 4.0)


@functools.cache
def level(index):
    return TABLE[index]


def passed(network, tau, power_limit, rng, index=0):
    return level(index) * rng.random((network.cells, tau, network.users))


pipeline.run(designs=[passed, functools.partial(passed, index=2)], C=2, N=2, tau=2, drops=2)
