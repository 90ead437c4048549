"""The devices that `--device` names. As a script it describes them: `devices.py NAME`."""

import sys

import jax


def named(name: str) -> list[jax.Device]:
    """All of a platform, as "gpu", or one, as "gpu:0". An empty name is JAX's default platform."""
    platform, _, index = name.partition(":")
    devices = jax.local_devices(backend=platform or None)
    return [devices[int(index)]] if index else devices


def describe(devices: list[jax.Device]) -> str:
    return f"{len(devices)} x {devices[0].device_kind}"


if __name__ == "__main__":
    print(describe(named(sys.argv[1])))
