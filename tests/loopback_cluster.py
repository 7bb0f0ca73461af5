"""A Ray of several nodes on loopback, in a process of its own.

It prints its address, then obeys `add` and `kill` on its input, and ends when the input does.
"""

import sys

from pipeline.driver.pools.private import import_private_ray

NODE = {"node_ip_address": "127.0.0.1", "include_dashboard": False, "num_cpus": 1}


def main():
    import_private_ray()
    from ray.cluster_utils import Cluster

    cluster = Cluster(initialize_head=True, head_node_args=NODE)
    nodes = [cluster.add_node(**NODE)]
    print(cluster.address, flush=True)
    for line in sys.stdin:
        if line.strip() == "add":
            nodes.append(cluster.add_node(**NODE))
        else:
            cluster.remove_node(nodes.pop(0), allow_graceful=False)
        print("done", flush=True)
    cluster.shutdown()


if __name__ == "__main__":
    main()
