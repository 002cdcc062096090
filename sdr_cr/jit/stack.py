"""Small working arrays for the kernels that may not allocate."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numpy.typing import NDArray

_CACHE_LINE_BYTES = 64


def on_stack(count: int, kind: type[np.generic]) -> NDArray[Any]:
    """Return ``(count,)`` zeros that last until the kernel returns. Never call this in a loop.

    The compiler knows them to be apart from every other array, which helps it to vectorise.
    """
    return np.zeros(count, kind)


@type_callable(on_stack)  # type: ignore[untyped-decorator]
def _type_on_stack(context: Any) -> Callable[[Any, Any], Any]:
    return lambda count, kind: types.Array(kind.instance_type, 1, "C")


@lower_builtin(on_stack, types.intp, types.NumberClass)  # type: ignore[untyped-decorator]
def _emit_on_stack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    count, item = arguments[0], context.get_data_type(signature.return_type.dtype)
    item_bytes = cgutils.intp_t(context.get_abi_sizeof(item))
    data = builder.alloca(item, count)
    data.align = _CACHE_LINE_BYTES
    cgutils.memset(builder, data, builder.mul(count, item_bytes), 0)
    array = context.make_array(signature.return_type)(context, builder)
    layout = {"shape": [count], "strides": [item_bytes], "itemsize": item_bytes}
    context.populate_array(array, data=data, meminfo=None, **layout)
    return array._getvalue()
