"""A Ray of several nodes on loopback, in a process of its own.

It prints its address, then obeys `add`, `kill` and `kill head` on its input, and ends with that.
"""

import os
import sys

from pipeline.driver.pools.private import import_private_ray

NODE = {
    "node_ip_address": "127.0.0.1",
    "include_dashboard": False,
    "num_cpus": 1,
    "object_store_memory": 10**8,
}
# So that a lost node is noticed in two seconds.
WATCHFUL = {
    "health_check_initial_delay_ms": 2000,
    "health_check_period_ms": 500,
    "health_check_failure_threshold": 4,
}


def main(head_cpus, others):
    import_private_ray()
    from ray.cluster_utils import Cluster

    head = NODE | {"num_cpus": head_cpus, "_system_config": WATCHFUL}
    without_token = os.environ.get("RAY_AUTH_MODE") == "disabled"
    keywords = {"enable_token_auth": False} if without_token else {}
    cluster = Cluster(initialize_head=True, head_node_args=head, **keywords)
    nodes = [cluster.add_node(**NODE) for _ in range(others)]
    print(cluster.address, flush=True)
    for line in sys.stdin:
        if line.strip() == "add":
            nodes.append(cluster.add_node(**NODE))
        elif line.strip() == "kill":
            cluster.remove_node(nodes.pop(0), allow_graceful=False)
        else:
            cluster.head_node.kill_raylet()
        print("done", flush=True)
    cluster.shutdown()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
