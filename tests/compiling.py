"""Counting compilations."""

from contextlib import contextmanager

import jax


@contextmanager
def compilations():
    found = []

    def hear(event, seconds, **details):
        found.extend([details.get("fun_name")] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(hear)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(hear)
