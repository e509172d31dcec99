"""Engines on a Ray cluster: a second `Launcher`.

    swapyard: launcher -- link ==socket== driver: a process of its own ==Ray== actor: LocalProcess

Ray is imported only by the driver and the actors. Its client blocks, and it ends its whole process
when the cluster goes away. Neither may happen to the proxy.
"""
