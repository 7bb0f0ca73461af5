import functools

import numpy as np

import pipeline


def far_apart(network, tau, power_limit, rng, order):
    return (network.user_distance_km[0].argsort() * order[1]) % tau


designs = ["greedy", functools.partial(far_apart, order=np.arange(3))]
pipeline.run(model="cellfree", designs=designs, C=5, K=4, serving=2, tau=2, drops=2)
