"""Complex arrays as pairs of real ones, because ONNX has no complex arithmetic, and quick sums."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def total(v: Tensor) -> Tensor:
    """Sum over the first axis, by a product. onnxruntime's own sum takes five times as long."""
    return (torch.ones(1, v.shape[0]) @ v.flatten(1)).reshape(v.shape[1:])


def mean(v: Tensor) -> Tensor:
    """Average over the first axis, likewise."""
    return (torch.ones(1, v.shape[0]).softmax(1) @ v.flatten(1)).reshape(v.shape[1:])


@dataclass(frozen=True, slots=True)
class Complex:
    re: Tensor
    im: Tensor

    @staticmethod
    def from_angle(angle: Tensor) -> "Complex":
        """Return exp(i angle)."""
        return Complex(angle.cos(), angle.sin())

    def map(self, function: Callable[[Tensor], Tensor]) -> "Complex":
        return Complex(function(self.re), function(self.im))

    def __getitem__(self, index: Any) -> "Complex":
        return Complex(self.re[index], self.im[index])

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex | Tensor") -> "Complex":
        if isinstance(other, Tensor):
            return Complex(self.re * other, self.im * other)
        return Complex(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def times_conjugate(self, other: "Complex") -> "Complex":
        return Complex(self.dot(other), self.im * other.re - self.re * other.im)

    def dot(self, other: "Complex") -> Tensor:
        """Return the real part of `times_conjugate`."""
        return self.re * other.re + self.im * other.im

    def power(self) -> Tensor:
        return self.dot(self)

    def phase(self) -> "Complex":
        """Return z / |z|, and zero where z is zero."""
        size = self.power().clamp_min(1e-30).sqrt()
        return Complex(self.re / size, self.im / size)

    def sum(self, axis: int) -> "Complex":
        return Complex(self.re.sum(axis), self.im.sum(axis))

    def take(self, axis: int, indices: Tensor) -> "Complex":
        return Complex(self.re.index_select(axis, indices), self.im.index_select(axis, indices))

    def where(self, condition: Tensor, otherwise: "Complex") -> "Complex":
        return Complex(
            self.re.where(condition, otherwise.re), self.im.where(condition, otherwise.im)
        )

    def complex(self) -> Tensor:
        return torch.complex(self.re, self.im)
