"""What a model needs, and what a device has. It observes, and never starts or stops anything.

`machine` lists the devices, and `budget` says how much of each the models may use. `needs` gives
one figure for a model, from its config, a dry run (`sizing`, `sizer`), a measurement (`tracker`)
or the size of its weights. `planner` holds all that, and offers the budget swapper the placements
(`placement`, `gpu_placer`) among which it chooses.
"""
