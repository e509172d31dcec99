"""GPUs as Vulkan names them, which needs no vendor's tool.

A faulty driver can crash or hang whoever asks it, so this module asks in a process of its own.
"""

import ctypes
import json
import struct
import sys
from contextlib import suppress

from proxy.machine.hardware.reading import Gpu, run_tool_for_json
from proxy.machine.system import system

_INSTANCE_CREATE_INFO = struct.pack("i60x", 1)
"""This is a VkInstanceCreateInfo with nothing set but its type."""
_PROPERTIES = struct.Struct("16xi256s")
"""Of a VkPhysicalDeviceProperties, this picks the device's type and its name."""
_SIZE_OF_PROPERTIES = 1024
_INTEGRATED = 1
_DISCRETE = 2
_MOST_DEVICES = 64


def read() -> list[Gpu]:
    """List the GPUs, each with its name and with whether it is integrated, but with no size."""
    try:
        ctypes.CDLL(system.VULKAN_LIBRARY)
    except OSError:
        return []
    types_by_name = run_tool_for_json(sys.executable, "-P", "-m", __name__)
    return [
        Gpu("vulkan", number, name, "", {}, is_shared=device_type == _INTEGRATED)
        for number, (name, device_type) in enumerate(types_by_name.items())
        if device_type in (_INTEGRATED, _DISCRETE)
    ]


def _device_types() -> dict[str, int]:
    """Ask Vulkan for the type of each of its devices, by the device's name."""
    vulkan = ctypes.CDLL(system.VULKAN_LIBRARY)
    instance = ctypes.c_void_p()
    if vulkan.vkCreateInstance(_INSTANCE_CREATE_INFO, None, ctypes.byref(instance)):
        return {}
    count = ctypes.c_uint32(_MOST_DEVICES)
    devices = (ctypes.c_void_p * _MOST_DEVICES)()
    if vulkan.vkEnumeratePhysicalDevices(instance, ctypes.byref(count), devices):
        return {}
    types_by_name = {}
    for device in devices[: count.value]:
        properties = ctypes.create_string_buffer(_SIZE_OF_PROPERTIES)
        vulkan.vkGetPhysicalDeviceProperties(ctypes.c_void_p(device), properties)
        device_type, name = _PROPERTIES.unpack_from(properties)
        types_by_name[name.partition(b"\0")[0].decode(errors="replace")] = device_type
    return types_by_name


if __name__ == "__main__":
    with suppress(OSError, AttributeError):
        print(json.dumps(_device_types()))
