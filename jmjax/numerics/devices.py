"""Which device does some work.

An accelerator compiles more slowly than a processor, and each call to it costs more. So the verbs
work on the processor, and move only what is long enough to repay that, or what the user has placed.
The pure functions run wherever JAX puts them.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_processor() -> bool:
    """Whether compiled code would run on the processor, and not on an accelerator."""
    chosen = jax.default_device.value
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def device_memory() -> int:
    """The bytes that compiled code may use on the accelerator."""
    chosen = jax.default_device.value
    device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
    return (device.memory_stats() or {}).get("bytes_limit", 2**33)


def host_device() -> Any:
    """The user's `jax.default_device`, or else the processor, unless `JAX_PLATFORMS` omits it."""
    platforms = jax.config.values["jax_platforms"] or "cpu"
    return jax.default_device.value or ("cpu" if "cpu" in platforms.split(",") else None)


def default_among(devices: Sequence[Any]) -> Any:
    """The `jax.default_device` for work on these. The processor has one name wherever it can, since
    JAX would compile again for another."""
    own = next((x for x in devices if x.process_index == jax.process_index()), None)
    named = own is not None and own.platform == "cpu" and own != jax.default_device.value
    return "cpu" if named else own


class Placement(NamedTuple):
    """The devices that a verb may use, and whether it must."""

    devices: Sequence[Any]
    fixed: bool

    @classmethod
    def of(cls, devices: Sequence[Any] | None, together: bool = False) -> "Placement":
        """Of a verb's `devices=`, before it has set a default device of its own. Several processes
        that work `together` cannot each choose by their own processor."""
        if devices is not None:
            return cls(devices, True)
        if isinstance(chosen := jax.default_device.value, jax.Device):
            return cls([chosen], True)
        only = bool(chosen) or on_processor() or host_device() is None
        return cls(jax.devices(chosen), only or together and jax.process_count() > 1)

    def suited(self, repays: Callable[[], bool]) -> Sequence[Any]:
        """Whether the work `repays` an accelerator is asked only if there is one."""
        return self.devices if self.fixed or repays() else jax.local_devices(backend="cpu")[:1]
