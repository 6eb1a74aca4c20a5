"""Starting Beam in about half the time, in a process that runs one embedded job and then ends.

Each shortcut only spares work. If Beam changes so that one no longer applies, it is slow again.
"""

import bz2
import ctypes
import functools
import gc
import importlib
import os
import sys
import types
from collections.abc import Callable
from typing import Any

# Beam and Arrow import these if they can, and do without them if they cannot.
_ABSENT = ("pandas", "apache_beam.io.gcp.bigquery")
_SAMPLING_MILLIS = 10
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_prepared = False


class _Absent:
    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name in _ABSENT:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        if name == "beartype":
            _withdraw(name)


class _Deferred(types.ModuleType):
    """Stands for a module until more is asked of it than it was given."""

    def __getattr__(self, name: str) -> Any:
        # `from a.b import c` asks for `__path__`, and so does the import of a package's module.
        if name.startswith("__") and (name != "__path__" or "." in self.__name__):
            raise AttributeError(name)
        return getattr(_real(self.__name__), name)


def _real(name: str) -> Any:
    _withdraw(name)
    return importlib.import_module(name)


def _withdraw(package: str) -> None:
    for name, module in list(sys.modules.items()):
        if isinstance(module, _Deferred) and f"{name}.".startswith(f"{package}."):
            del sys.modules[name]


def before_import() -> None:
    """Leaves out what Beam imports for connectors and features that the job does not have."""
    global _prepared
    if "apache_beam" in sys.modules:
        return
    _prepared = True
    # Importing makes many objects and no garbage.
    gc.disable()
    # OpenBLAS would start a thread for each core, and have them spin while they wait for work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.meta_path.insert(0, _Absent)
    deferred: dict[str, dict[str, Any]] = {
        "apache_beam.io.mongodbio": {},
        "grpc.aio": {},
        "httplib2": {},
        "yaml": {},
        "beartype.door": {"is_subhint": lambda *hints: _real("beartype.door").is_subhint(*hints)},
        "beartype.roar": {"BeartypeDoorException": Exception},
    }
    for name, given in deferred.items():
        vars(sys.modules.setdefault(name, _Deferred(name))).update(given)


def before_building(options: Any) -> None:
    """Has Beam remember what it would work out again for each step."""
    if not _prepared:
        return
    from apache_beam.options.pipeline_options import PipelineOptions, TypeOptions
    from apache_beam.runners.worker.statesampler import StateSampler
    from apache_beam.transforms import core

    from beam_moments.sources.direct_steps import remember_dofn_specs

    for package in ("apache_beam", "grpc", "httplib2", "yaml", "beartype"):
        _withdraw(package)
    if hasattr(typing := options.view_as(TypeOptions), "disable_beartype"):
        typing.disable_beartype = True
    # Each view builds a parser of flags, though all the views of some options share their values.
    PipelineOptions.view_as = _remembered(
        PipelineOptions.view_as, lambda own, kind: (id(own._all_options), kind)
    )
    # Every method that a DoFn inherits is inspected, several times for each DoFn.
    core.get_function_args_defaults = _remembered(
        core.get_function_args_defaults, lambda method: getattr(method, "__func__", None)
    )
    remember_dofn_specs()
    # Each step's source is read and tokenised, for a warning that the job would not show.
    core._check_fn_use_yield_and_return = lambda process: False
    # Each step is pickled and packed with bzip2, which is slow, though it never leaves the process.
    if pickler := sys.modules.get("apache_beam.internal.cloudpickle_pickler"):
        vars(pickler)["bz2"] = types.SimpleNamespace(
            compress=lambda data, **_: data,
            decompress=lambda data: bz2.decompress(data) if data.startswith(b"BZh") else data,
        )
    # A bundle ends by waiting for the sampling thread to wake, by default every 200 ms.
    if len(StateSampler.__init__.__defaults__ or ()) == 1:
        StateSampler.__init__.__defaults__ = (_SAMPLING_MILLIS,)


def before_running() -> None:
    """Collects garbage again, but never among what is there so far."""
    if _prepared:
        gc.freeze()
        gc.enable()
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc would give each block's buffers back to the system, which zeroes them for the next."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def _remembered(function: Callable[..., Any], key_of: Callable[..., Any]) -> Callable[..., Any]:
    known: dict[Any, Any] = {}

    @functools.wraps(function)
    def remembering(*arguments: Any, **named: Any) -> Any:
        if named or (key := key_of(*arguments)) is None:
            return function(*arguments, **named)
        if key not in known:
            known[key] = function(*arguments)
        return known[key]

    return remembering
