"""The cluster's nodes, with what each has and what is free."""

import ray

# Ray's public calls tell what is free only for the whole cluster. A test watches this one.
from ray._private.state import available_resources_per_node

from proxy.engines.launchers.ray import messages
from proxy.engines.launchers.ray.messages import Node, Nodes

_UNCOUNTED = ("node:", "object_store_memory")


def read_nodes() -> Nodes:
    free, nodes = available_resources_per_node(), {}
    for node in ray.nodes():
        if node["Alive"]:
            total = {
                name: n for name, n in node["Resources"].items() if not name.startswith(_UNCOUNTED)
            }
            unused = {name: free.get(node["NodeID"], {}).get(name, 0) for name in total}
            nodes[messages.node_name(node["NodeManagerAddress"], node["NodeID"])] = Node(
                total, unused, node["NodeID"]
            )
    return Nodes(nodes)
