"""The makers of GPUs, as metrics and plans name them."""

AMD = "amd"
APPLE = "apple"
INTEL = "intel"
NVIDIA = "nvidia"
