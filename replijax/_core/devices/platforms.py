"""Keeping a CPU at hand when `JAX_PLATFORMS` names only an accelerator."""

import jax


def include_cpu() -> None:
    """Add the CPU to JAX's platforms. It comes last, so the default device stays as it was."""
    chosen = jax.config.jax_platforms  # type: ignore[attr-defined]
    if chosen and "cpu" not in chosen.split(","):
        jax.config.update("jax_platforms", f"{chosen},cpu")


def cpu_or_default() -> jax.Device:
    """The CPU; or the first device, if JAX had started without one before `include_cpu`."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
