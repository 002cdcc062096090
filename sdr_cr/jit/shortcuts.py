"""Sparing Numba the work whose result no run uses, which is much of a first start.

Numba gives every function a wrapper for Python, optimises it and turns it into machine code. It
then copies the function into each caller, and does all that again. Here a function that is called
from a kernel is only translated, and is optimised once, as a part of its outermost caller.

This reaches into Numba's private parts. So it is done only for the versions that it was tested
with, and any other version compiles the same kernels in the ordinary, slower way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types.misc import unliteral

TESTED_VERSIONS = {(0, 68)}


def _tested() -> bool:
    return not numba.config.DISABLE_JIT and numba.version_info.short in TESTED_VERSIONS


def without_allocation() -> dict[str, Any]:
    """Return the options that leave out the counting of references to arrays."""
    return {"_nrt": False} if _tested() else {}


def with_free_sums() -> dict[str, Any]:
    """Return the options that let a function's sums be vectorised.

    It rounds alike in a fresh caller and a cached one only because it is optimised just once.
    """
    return {"fastmath": {"reassoc", "contract"}} if _tested() else {}


def compile_inner_calls_once(outer: Any, options: dict[str, Any]) -> None:
    """Change how the dispatcher `outer`, which was made with `options`, is compiled."""
    if not _tested():
        return
    inner = numba.njit(no_cpython_wrapper=True, **options)(outer.py_func)
    outer.get_call_template = partial(_without_literals, inner.get_call_template)
    outer.get_overload = inner.get_overload
    outer.compile = partial(_compile, outer.compile, outer.targetctx)


def _without_literals(get_template: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
    """Otherwise ``f(x, 0)`` and ``f(x, 1)`` would each compile a copy of `f`."""
    return get_template(tuple(map(unliteral, arguments)), keywords)


def _compile(compile_signature: Callable[[Any], Any], context: Any, signature: Any) -> Any:
    """Use `_Library` while one of our kernels compiles, and leave other people's code alone."""
    with global_compiler_lock:
        context.refresh()  # the first time, this builds Numba's runtime, which needs machine code
        generator = context.codegen()
        ordinary, generator._library_class = generator._library_class, _Library
        try:
            return compile_signature(signature)
        finally:
            generator._library_class = ordinary


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """One function's LLVM code, with that of the functions it calls."""

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        """Leave out the passes over single functions, since those over the module repeat them."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        defined = [x for x in self._final_module.functions if not x.is_declaration]
        if any(function.name.startswith("_ZN7cpython") for function in defined):
            if any(function.name == "NRT_decref" for function in defined):
                super()._optimize_final_module()
            else:  # the first of Numba's two rounds only serves to prune the counting of references
                passes, builder = self._codegen._module_pass_manager()
                passes.run(self._final_module, builder)
            return
        # Python cannot call this one, so its code is only kept for its callers. Machine code is
        # made of nothing but the variable in which Numba notes the function's environment.
        self._shared_module = code = self._final_module
        for function in defined:
            if function.linkage.name == "external":
                function.linkage = "linkonce_odr"  # callers may each hold a copy
        variables = (str(x) for x in code.global_variables if x.name.startswith("_ZN08NumbaEnv"))
        self._final_module = binding.parse_assembly("\n".join(variables))
        self._final_module.triple, self._final_module.data_layout = code.triple, code.data_layout
