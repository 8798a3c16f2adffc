"""Voxels that are made, or read, only when they are used."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Deferred:
    """An array proxy for nibabel. It keeps nothing, so each use calls `make` again."""

    is_proxy = True

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, make: Callable[[], NDArray[Any]]
    ) -> None:
        self.shape, self.ndim, self.dtype = shape, len(shape), np.dtype(dtype)
        self._make = make

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self._make(), dtype).reshape(self.shape)

    def __getitem__(self, index: Any) -> Any:
        return self.__array__()[index]
