"""The calls that put an engine to sleep and wake it. Both raise `ControlError`."""

from proxy.config.model_schema import Sleep
from proxy.engines.control import Control, ControlError

# Level 2 drops the weights, so they are read again, and cached prefixes are stale.
_WAKE_FROM_LEVEL: dict[int, list[tuple[str, object]]] = {
    1: [("/wake_up", None)],
    2: [
        ("/wake_up?tags=weights", None),
        ("/collective_rpc", {"method": "reload_weights"}),
        ("/wake_up?tags=kv_cache", None),
        ("/reset_prefix_cache", None),
    ],
}


async def put_to_sleep(control: Control, how: Sleep) -> None:
    for call in how.sleep:
        await control.call(call.method, call.path, call.body)
    if how.level:
        await control.call("POST", f"/sleep?level={how.level}")
        await _confirm(control, asleep=True)


async def wake(control: Control, how: Sleep) -> None:
    for call in how.wake:
        await control.call(call.method, call.path, call.body)
    if how.level:
        for path, body in _WAKE_FROM_LEVEL[how.level]:
            await control.call("POST", path, body)
        await _confirm(control, asleep=False)


async def _confirm(control: Control, *, asleep: bool) -> None:
    """vLLM answers 200 even if nothing happened, and a sleeper's /health is 200 too."""
    if (await control.call("GET", "/is_sleeping")).get("is_sleeping") is not asleep:
        raise ControlError(f"it is still {'awake' if asleep else 'asleep'}")
