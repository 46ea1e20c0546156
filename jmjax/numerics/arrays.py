"""Names for arrays, each with its shape.

An axis is called by what it counts. A leading `*` or `...` stands for any number of axes, such as
the subjects of a cohort. A lone axis has a space before its name, or linters would take it for a
type. `Array` alone is for code that takes any shape.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

Array: TypeAlias = jax.Array | np.ndarray
PyTree: TypeAlias = Any  # nested tuples, lists and dicts whose leaves are arrays
Option: TypeAlias = Any  # passed on to another function, whose signature has its type
Key: TypeAlias = jax.Array | np.ndarray  # from jax.random.key, or the words of an old-style key

Scalar: TypeAlias = Float[Array, ""]
Number: TypeAlias = float | Scalar
Numbers: TypeAlias = float | Sequence[Any] | Array  # a number, or nested lists or an array of them
Flag: TypeAlias = Bool[Array, ""] | np.bool | bool
Index: TypeAlias = int | np.integer | Int[Array, ""]
Times: TypeAlias = Float[Array, "*times"]
ParameterVector: TypeAlias = Float[Array, " parameters"]  # on the natural scale
FreeVector: TypeAlias = Float[Array, " coordinates"]  # unbounded, without the ties and held values
FreeMatrix: TypeAlias = Float[Array, "coordinates coordinates"]
EffectVector: TypeAlias = Float[Array, " effects"]
EffectMatrix: TypeAlias = Float[Array, "effects effects"]
Levels: TypeAlias = Int[Array, " rows"]  # each row's place in the sequence of quadrature rules
Modes: TypeAlias = Float[Array, "rows effects"]
