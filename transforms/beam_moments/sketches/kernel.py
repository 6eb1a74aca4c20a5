"""Chooses between the NumPy loops and their compiled twins in `beam-moments-kernel`.

The NumPy function is the specification, and the two give the same bytes. So the choice is made by
each process for itself, and workers with and without the kernel can share a job.
"""

import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

# The kernel has the same number, and both are raised with every change to what a twin does.
INTERFACE = 6
SWITCH = "BEAM_MOMENTS_KERNEL"

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _load() -> tuple[Any, str]:
    if os.environ.get(SWITCH, "").lower() in ("0", "off", "no", "false"):
        return None, f"NumPy, since {SWITCH} turns the kernel off"
    try:
        module = importlib.import_module("beam_moments_kernel")
    except ImportError as error:
        absent = error.name == "beam_moments_kernel" and isinstance(error, ModuleNotFoundError)
        cause = "is not installed" if absent else f"does not load ({error})"
        return None, f"NumPy, since the kernel {cause}"
    if getattr(module, "INTERFACE", None) != INTERFACE:
        return None, "NumPy, since the kernel is for another version: install the two together"
    return module, "the compiled kernel"


MODULE, IN_USE = _load()
SPECIFICATIONS: dict[str, Callable[..., Any]] = {}


def compiled(specification: _Function) -> _Function:
    """The kernel's function of the same name, if the kernel is in use."""
    SPECIFICATIONS[specification.__name__] = specification
    twin: _Function = getattr(MODULE, specification.__name__) if MODULE else specification
    return twin
