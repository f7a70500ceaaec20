"""Run as a script: a cluster of two nodes on loopback, until standard input ends.

It prints its addresses. On standard input, the line "add" starts a node that has a licence, and
"lose" kills the second node.
"""

import json
import sys

from ray._private.utils import write_ray_address
from ray.cluster_utils import Cluster

if __name__ == "__main__":
    node = {"num_cpus": 1, "resources": {"TPU": 0}, "object_store_memory": 2**27}
    node["include_log_monitor"] = False  # it only forwards prints, and polls all the time
    dashboard = {"dashboard_host": "127.0.0.1", "dashboard_port": int(sys.argv[1])}
    dashboard["dashboard_agent_listen_port"] = int(sys.argv[2])  # jobs are submitted through it
    cluster = Cluster(True, head_node_args=node | dashboard | {"include_dashboard": True})
    try:
        # As `ray start` does. Otherwise a submitted job is sent to any Ray on this machine.
        write_ray_address(cluster.address)
        # In one folder, each node would unpack a job's files over those that the other is using.
        second = cluster.add_node(**node, runtime_env_dir_name="second_node")
        sys.stdout.write(json.dumps(cluster.address) + "\n")
        sys.stdout.flush()
        for line in sys.stdin:
            if line == "add\n":
                licensed = node | {"resources": {"TPU": 0, "licence": 1}}
                cluster.add_node(**licensed, runtime_env_dir_name="third_node")
            else:
                cluster.remove_node(second, allow_graceful=False)
    finally:
        cluster.shutdown()
