"""Small dense algebra as straight-line vector code, which Numba's loops are too opaque for LLVM to find.

A function is run once, in Python, on `Lanes`: each operation on them emits one instruction. So its loops and lists
vanish, and its values live in registers.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from iqa_dask.kernels.intrinsics import Vector, call_llvm, larger


class Lanes:
    """A vector while its function is being compiled."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder, self.value = builder, value

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic(self._builder.fadd, other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic(self._builder.fsub, other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic(self._builder.fmul, other)

    def __neg__(self) -> "Lanes":
        return Lanes(self._builder, self._builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return Lanes(self._builder, call_llvm(self._builder, "fabs", self.value))

    def reciprocal(self) -> "Lanes":
        return Lanes(self._builder, self._builder.fdiv(self._operand(1.0), self.value))

    def at_least(self, other: "Lanes | float") -> "Lanes":
        return Lanes(self._builder, larger(self._builder, self.value, self._operand(other)))

    def choose(self, limit: float, within: "Lanes", beyond: "Lanes") -> "Lanes":
        """`within` in the lanes where this is at most `limit`. NaN is beyond it."""
        is_within = self._builder.fcmp_ordered("<=", self.value, self._operand(limit))
        return Lanes(self._builder, self._builder.select(is_within, within.value, beyond.value))

    def _arithmetic(self, instruction: Any, other: "Lanes | float") -> "Lanes":
        return Lanes(self._builder, instruction(self.value, self._operand(other), flags=["contract"]))

    def _operand(self, other: "Lanes | float") -> Any:
        return (
            other.value if isinstance(other, Lanes) else ir.Constant(self.value.type, [other] * self.value.type.count)
        )


def as_intrinsic(function: Callable[[list[Lanes]], Lanes]) -> Any:
    """Kernels call it with a tuple of vectors."""

    def signature_and_code(_: Any, vectors: Any) -> Any:
        assert isinstance(vectors.dtype, Vector)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return function([Lanes(builder, value) for value in cgutils.unpack_tuple(builder, values[0])]).value

        return vectors.dtype(vectors), build

    return intrinsic(signature_and_code)
