"""llama-server on GPUs that are not there: its list of devices, its dry run, then the fake engine.

FAKE_GPUS has entries such as "CUDA:RTX 4090:24" (GiB), separated by commas. `--needs` is in GiB.
"""

import argparse
import os
import sys
import time
from pathlib import Path

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--list-devices", action="store_true")
parser.add_argument("--needs", type=float, default=1)
parser.add_argument("--device", default=os.environ.get("LLAMA_ARG_DEVICE"))
parser.add_argument("--dry-run-until")
parser.add_argument("--dry-run-fails-if")
parser.add_argument("-lv")
options, _ = parser.parse_known_args()

gpus = [entry.split(":") for entry in os.environ["FAKE_GPUS"].split(",") if entry]
if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None and gpus[0][0] == "CUDA":
    gpus = [gpus[int(index)] for index in visible.split(",") if index]
if servers := os.environ.get("LLAMA_ARG_RPC"):
    gpus = [gpu for gpu in gpus if gpu[1] in servers.split(",")]
devices = {f"{kind}{n}": (name, int(size) * 1024) for n, (kind, name, size) in enumerate(gpus)}
if options.device:
    devices = {name: devices[name] for name in options.device.split(",")}

if options.list_devices or options.lv:
    with open(Path(sys.argv[0]).with_name("questions"), "a") as questions:
        print("list" if options.list_devices else "dry run", os.getpid(), file=questions)
if options.list_devices:
    print("Available devices:")
    for device, (name, size) in devices.items():
        free = size - 1024 * len(list(Path(sys.argv[0]).parent.glob("used-gib-*")))
        print(f"  {device}: {name} ({size} MiB, {free} MiB free)")
elif options.lv:
    while options.dry_run_until and not os.path.exists(options.dry_run_until):
        time.sleep(0.01)
    if options.dry_run_fails_if and os.path.exists(options.dry_run_fails_if):
        sys.exit("CUDA error: out of memory")
    print("| memory breakdown [MiB] | total free self model context compute unaccounted |")
    for device, (name, size) in devices.items():
        own = round(options.needs * 1024 * size / sum(size for _, size in devices.values()))
        print(f"|   - {device} ({name}) | {size} = {size} + ({own} = {own} + 0 + 0) + {-own} |")
    print("|   - Host  |   100 =   100 +  0 +  0  |\nprojected to use so much", flush=True)
    time.sleep(100)  # The real one goes on to load.
else:
    engine = os.environ["FAKE_ENGINE"]
    os.execv(sys.executable, [sys.executable, "-IS", engine, *sys.argv[1:]])
