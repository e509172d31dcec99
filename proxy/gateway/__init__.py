"""A request from its name to its answer, whether a client sent it or swapyard itself did."""
