"""A stand-in for the driver: the real pynvml's constants and structures, with made-up readings."""

import pynvml

from proxy.machine.hardware import nvidia

GIB = 2**30


class FakeNvml:
    def __init__(self, monkeypatch, count=1):
        self.used = [6 * GIB] * count
        self.processes = [{} for _ in range(count)]
        """For each card, bytes by pid."""
        answers = {
            "nvmlDeviceGetCount": lambda: count,
            "nvmlDeviceGetHandleByIndex": lambda index: index,
            "nvmlDeviceGetName": lambda _: "Stand-in",
            "nvmlDeviceGetUUID": lambda index: f"GPU-{index}",
            "nvmlDeviceGetTemperature": lambda *_: 60,
            "nvmlDeviceGetFanSpeed": self._fan,
            "nvmlDeviceGetPowerUsage": lambda _: 150_500,
            "nvmlDeviceGetUtilizationRates": lambda _: pynvml.c_nvmlUtilization_t(gpu=40, memory=9),
            "nvmlDeviceGetMemoryInfo": lambda i: pynvml.c_nvmlMemory_t(24 * GIB, 0, self.used[i]),
            "nvmlDeviceGetFieldValues": self._fields,
            "nvmlDeviceGetComputeRunningProcesses": self._running,
            "nvmlDeviceGetGraphicsRunningProcesses": lambda _: [],
        }
        for name, answer in answers.items():
            monkeypatch.setattr(pynvml, name, answer)
        monkeypatch.setattr(nvidia, "has_nvml", lambda: True)

    def _fan(self, index):
        if index:
            raise pynvml.NVMLError(pynvml.NVML_ERROR_NOT_SUPPORTED)
        return 30

    def _fields(self, _, ids):
        return [pynvml.c_nvmlFieldValue_t(ids[0], value=pynvml.c_nvmlValue_t(uiVal=70))]

    def _running(self, index):
        return [
            pynvml.c_nvmlProcessInfo_t(pid, used) for pid, used in self.processes[index].items()
        ]
