"""Compiling a Numba kernel once, and loading it from the user's cache without Numba.

Numba's own cache needs all of Numba loaded, which takes about half a second in every process. It
also misses a change in an imported file, and two processes that fill it at once can mix it up.
"""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from torchrepol.ops.kernels.variant import Variant

_SOURCES = ("lanes", "machine_code", "variant", "../iterations", "../lattices")
_SYMBOL = "kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LOCK = threading.Lock()


def load(variant: Variant) -> Callable[..., None]:
    """The `entry` of this variant, as a function of `integers` arrays that releases the GIL."""
    with _LOCK:
        return _loaded(variant)


def integers(values: Sequence[int]) -> ctypes.Array[ctypes.c_int64]:
    """Sizes or addresses, as a kernel takes them."""
    return (ctypes.c_int64 * len(values))(*values)


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "torchrepol") if chosen else user_cache_path("torchrepol", appauthor=False)


def assembly(variant: Variant) -> str:
    """The instructions of a kernel for this processor."""
    return _target().emit_assembly(_compiled(variant))


@cache
def _loaded(variant: Variant) -> Callable[..., None]:
    from llvmlite import binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(variant)))
    engine.finalize_object()
    if not (address := engine.get_function_address(_SYMBOL)):
        raise RuntimeError("the compiled kernel has no entry point")
    function: Any = ctypes.CFUNCTYPE(None)(address)
    function.engine = engine  # It owns the code.
    return function


def _object_code(variant: Variant) -> bytes:
    file = cache_folder() / f"{variant.name}-{_fingerprint(variant)}.bin"
    with suppress(OSError):
        saved = file.read_bytes()
        # A file that is damaged, or that another process is still writing, fails its checksum.
        if hashlib.sha256(code := saved[_CHECKSUM_BYTES:]).digest() == saved[:_CHECKSUM_BYTES]:
            return code
    code = _target().emit_object(_compiled(variant))
    with suppress(OSError):  # Without a cache, each process compiles for itself.
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(hashlib.sha256(code).digest() + code)
    return code


def _compiled(variant: Variant) -> Any:
    """An LLVM module with the kernel alone, which calls nothing of Numba or Python."""
    from llvmlite import binding as llvm

    function = import_module(f"{__package__}.{variant.module}").entry(variant)
    module = llvm.parse_assembly(function.inspect_llvm())
    module.get_function(function.native_name).name = _SYMBOL
    for each in (*module.functions, *module.global_variables):
        if each.name != _SYMBOL and not each.is_declaration:
            each.linkage = "internal"
    passes = llvm.create_pass_builder(_target(), llvm.create_pipeline_tuning_options(3))
    passes.getModulePassManager().run(module, passes)
    # A name that cannot be resolved would end the process when the code is loaded.
    needed = [each.name for each in module.functions if each.is_declaration]
    if foreign := [each for each in needed if not each.startswith("llvm.")]:
        raise RuntimeError(f"the compiled kernel calls {foreign[0]}")
    return module


def _target() -> Any:
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=3, jit=True)


def _fingerprint(variant: Variant) -> str:
    """Of all that the code depends on. Machines of several kinds may share one home folder."""
    from llvmlite import binding as llvm

    machine = (llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.llvm_version_info)
    digest = hashlib.sha256(f"{variant}{machine}{llvm.get_host_cpu_features().flatten()}".encode())
    for source in (variant.module, *_SOURCES):
        digest.update((Path(__file__).parent / f"{source}.py").read_bytes())
    return digest.hexdigest()[:16]
