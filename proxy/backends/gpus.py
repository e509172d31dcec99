"""How engines name GPUs, and the variables that say which GPUs an engine may see."""

import msgspec

from proxy.machine.vendors import AMD, APPLE, INTEL, NVIDIA, is_built_into_a_cpu

CUDA = "CUDA_VISIBLE_DEVICES"
HIP = "HIP_VISIBLE_DEVICES"
ROCR = "ROCR_VISIBLE_DEVICES"
LEVEL_ZERO = "ZE_AFFINITY_MASK"
VULKAN = "GGML_VK_VISIBLE_DEVICES"

VISIBILITY_VARIABLES = {
    ROCR: (AMD,),
    HIP: (AMD,),
    CUDA: (NVIDIA, AMD),
    LEVEL_ZERO: (INTEL,),
    "ONEAPI_DEVICE_SELECTOR": (INTEL,),
    VULKAN: ("vulkan", NVIDIA, AMD, INTEL),
}
"""Each variable, and whose GPUs it counts: those of the first vendor that has any here."""
IN_BUS_ORDER = {"CUDA_DEVICE_ORDER": "PCI_BUS_ID", "ZE_ENABLE_PCI_ID_DEVICE_ORDER": "1"}
"""With these, an engine numbers the GPUs as their vendors' tools do, and so as swapyard does."""

RPC = "rpc"
"""This stands in for the vendor of a device on another machine."""
VENDORS = {"CUDA": NVIDIA, "ROCm": AMD, "SYCL": INTEL, "MTL": APPLE, "Metal": APPLE, "RPC": RPC}
"""By a device's `api`. Other APIs, such as Vulkan, serve any vendor."""


class Device(msgspec.Struct, frozen=True):
    """A GPU as an engine lists it."""

    name: str
    """The engine's own name for it, such as "CUDA0"."""
    description: str
    """The card's name, or the address of the server that has it."""
    total: int
    free: int
    is_integrated: bool | None = None
    """This is None if the engine does not say."""

    @property
    def api(self) -> str:
        """What the engine reaches it through, such as "CUDA" or "Vulkan"."""
        return self.name.rstrip("0123456789")

    @property
    def shares_ram(self) -> bool:
        """Whether it is integrated, by the engine's word or else by its name."""
        vendor = VENDORS.get(self.api)
        if vendor in (APPLE, RPC):
            return vendor == APPLE
        if self.is_integrated is None:
            return is_built_into_a_cpu(self.description)
        return self.is_integrated
