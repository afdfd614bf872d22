"""What a kernel may hold. XLA can abort the process on anything else, so the rest stays outside.

This module never imports JAX. The names are those of JAX's primitives.
"""

_ARITHMETIC = """
    abs acos add add_any asin asinh atan atan2 atanh cbrt ceil clamp complex conj cos cosh div erf
    erf_inv exp exp2 expm1 floor imag integer_pow log log1p log2 logistic max min mul neg
    nextafter one_minus_square polynomial pow real reduce_precision rem round rsqrt sign sin sinh
    sqrt square sub tan tanh
"""
_LOGIC = """
    and bitcast_convert_type convert_element_type eq ge gt is_finite le lt ne not or select_n
    shift_left shift_right_arithmetic shift_right_logical xor
"""
_SHAPES = """
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice empty2 gather iota pad
    reshape rev slice split squeeze stack tile transpose unstack
"""
_REDUCTIONS = """
    argmax argmin cummax cummin cumprod cumsum dot_general reduce reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum reduce_window reduce_window_sum
"""
_RANDOM = "random_bits random_fold_in random_seed random_split random_unwrap random_wrap"
_CONTROL_FLOW = """
    closed_call cond custom_jvp_call custom_vjp_call eval_jaxpr jit name optimization_barrier
    platform_index remat2 scan stop_gradient while
"""
_IN_DIFFRAX_LOOPS = "maybe_set nonbatchable unvmap_any"

_GROUPS = (_ARITHMETIC, _LOGIC, _SHAPES, _REDUCTIONS, _RANDOM, _CONTROL_FLOW, _IN_DIFFRAX_LOOPS)
KNOWN_OPERATIONS = frozenset(name for group in _GROUPS for name in group.split())
"""The operations that a kernel may hold, each of which runs in one in `examples.py`.

The trial of a new JAX adds its new names for them.
"""

KNOWN_TYPES = frozenset(
    {
        *("bool", "float32", "float64", "complex64", "complex128"),
        *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
        "key<fry>",
    }
)
"""The types of array that a kernel may compute with."""

LARGE_SIDE = 24
"""A product of matrices with no side shorter than this is faster in XLA's own library."""
