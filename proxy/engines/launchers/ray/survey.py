"""The cluster's nodes, with what each has and what is free."""

import ray

# Ray's public calls tell what is free only for the whole cluster. A test watches this one.
from ray._private.state import available_resources_per_node

from proxy.engines.launchers.ray import messages
from proxy.engines.launchers.ray.messages import Node, Nodes

_UNCOUNTED = ("node:", "object_store_memory")


def read_nodes() -> Nodes:
    """Ask Ray for its living nodes and their resources. This blocks."""
    available = available_resources_per_node()
    nodes = {}
    for node in ray.nodes():
        if not node["Alive"]:
            continue
        node_id = node["NodeID"]
        total = {
            name: amount
            for name, amount in node["Resources"].items()
            if not name.startswith(_UNCOUNTED)
        }
        free = {name: available.get(node_id, {}).get(name, 0) for name in total}
        nodes[messages.node_name(node["NodeManagerAddress"], node_id)] = Node(total, free, node_id)
    return Nodes(nodes)
