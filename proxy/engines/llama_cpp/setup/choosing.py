"""Which of a release's builds may suit a machine, the best first."""

import platform
from collections.abc import Collection
from dataclasses import dataclass

from proxy.engines.llama_cpp.setup.releases import Flavour
from proxy.machine.hardware import nvidia
from proxy.machine.hardware.gpus import read_gpus
from proxy.machine.vendors import AMD, NVIDIA

BACKENDS = ("cuda", "rocm", "metal", "vulkan", "sycl", "cpu")
_SYSTEMS = {"Linux": "ubuntu", "Darwin": "macos", "Windows": "win"}
_PROCESSORS = {"x86_64": "x64", "amd64": "x64", "aarch64": "arm64"}
_OLDEST_DRIVER = {11: 450, 12: 525, 13: 580}
"""Each major version of CUDA needs at least this version of NVIDIA's driver."""
_OLDEST_CAPABILITY = {11: 3.5, 12: 5.0, 13: 7.5}
_HAVE_MACHINE_CODE = {8.6, 8.9, 12.0, 12.1}
"""Other cards get PTX, which only a driver that knows the build's minor version can compile."""


@dataclass(frozen=True)
class Host:
    """What decides which builds a machine can run. Its names are those of llama.cpp's archives."""

    system: str
    processor: str
    vendors: Collection[str] = ()
    driver: float | None = None
    compute_capabilities: Collection[float] = ()
    driver_cuda: tuple[int, int] | None = None
    """This is the newest CUDA that the driver knows."""

    @classmethod
    def read(cls) -> "Host":
        system = platform.system()
        processor = platform.machine().lower()
        return cls(
            _SYSTEMS.get(system, system),
            _PROCESSORS.get(processor, processor),
            {gpu.vendor for gpu in read_gpus()},
            nvidia.driver_version(),
            nvidia.compute_capabilities(),
            nvidia.cuda_version(),
        )

    @property
    def backends(self) -> list[str]:
        """The backends that are worth a try. Vulkan may find a GPU that nothing else shows."""
        if self.system == "macos":
            return ["metal"] if self.processor == "arm64" else ["cpu"]
        backends = []
        if NVIDIA in self.vendors:
            backends.append("cuda")
        if AMD in self.vendors:
            backends.append("rocm")
        return [*backends, "vulkan", "cpu"]

    def choose(self, backend: str, offered: Collection[Flavour]) -> Flavour:
        """Pick the newest build for a backend that can run here. Raises `LookupError` with why."""
        wanted = (self.system, self.processor, backend)
        builds = [each for each in offered if (each.system, each.processor, each.backend) == wanted]
        builds.sort(key=lambda build: build.version_numbers)
        if not builds:
            raise LookupError(f"this release has no such build for {self.system} {self.processor}")
        oldest, *newer = builds
        if backend != "cuda":
            return builds[-1]
        is_known_well = self.driver and self.compute_capabilities
        if is_known_well and (self.driver_cuda or not self._needs_ptx):
            for build in reversed(newer):
                if _major(build) in _OLDEST_DRIVER and not self._why_too_old_for(build):
                    return build
        if why := self._why_too_old_for(oldest):
            raise LookupError(why)
        return oldest

    @property
    def _needs_ptx(self) -> bool:
        return not _HAVE_MACHINE_CODE.issuperset(self.compute_capabilities)

    def _why_too_old_for(self, cuda: Flavour) -> str | None:
        """Say what a CUDA build needs and this machine is known to lack."""
        driver = _OLDEST_DRIVER.get(_major(cuda), 0)
        capability = _OLDEST_CAPABILITY.get(_major(cuda), 0)
        if self.driver and self.driver < driver:
            return f"CUDA {cuda.version} needs driver {driver} or later, and this is {self.driver}"
        if any(each < capability for each in self.compute_capabilities):
            return f"CUDA {cuda.version} needs a card of compute capability {capability} or more"
        if (
            self._needs_ptx
            and self.driver_cuda
            and list(self.driver_cuda) < cuda.version_numbers[:2]
        ):
            major, minor = self.driver_cuda
            return (
                f"a card here needs a driver for CUDA {cuda.version} or later, "
                f"and this one is for {major}.{minor}"
            )
        return None


def _major(build: Flavour) -> int:
    return next(iter(build.version_numbers), 0)
