"""A SIMD multiply-add for kernels.

Numba vectorizes a loop only behind run-time alias checks, and BLAS has a fixed cost for each call.
On rows of 10 to 20 numbers, either costs several times as much as the arithmetic.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANE_COUNT = 4


def _define_add_scaled_lanes(_: Any, target: Any, i: Any, source: Any, j: Any, factor: Any) -> Any:
    """Add ``factor`` × source[j : j + LANE_COUNT] to target[i : i + LANE_COUNT], for contiguous
    float64 arrays. The bounds are not checked."""
    vector = ir.VectorType(ir.DoubleType(), LANE_COUNT)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def get_pointer(k: int) -> Any:
            array = context.make_array(signature.args[k])(context, builder, args[k])
            return builder.bitcast(builder.gep(array.data, [args[k + 1]]), vector.as_pointer())

        factors = ir.Constant(vector, None)
        for lane in range(LANE_COUNT):
            factors = builder.insert_element(factors, args[4], ir.IntType(32)(lane))
        old, added = (builder.load(get_pointer(k), align=8, typ=vector) for k in (0, 2))
        product = builder.fmul(factors, added, flags=["contract"])
        builder.store(builder.fadd(old, product, flags=["contract"]), get_pointer(0), align=8)

    return types.void(target, types.intp, source, types.intp, types.float64), generate


add_scaled_lanes: Any = intrinsic(_define_add_scaled_lanes)
