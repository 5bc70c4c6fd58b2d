"""The base of every group of settings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict

_Row = tuple[float, float, float, float]
_ROUNDING = 0.02  # of a rotation that is written with two decimals


class Section(BaseModel):
    """Immutable and closed to unknown keys. A field's docstring is its documentation."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )


def _rigid(T: tuple[_Row, ...]) -> tuple[_Row, ...]:
    import numpy as np

    R = np.array(T)[:3, :3]
    if T[3] != (0, 0, 0, 1):
        raise ValueError("end with the row [0, 0, 0, 1]; the matrix may be transposed")
    if not np.allclose(R.T @ R, np.eye(3), atol=_ROUNDING) or np.linalg.det(R) < 0:
        raise ValueError("its upper left 3 x 3 must be a rotation")
    return T


RigidTransform = Annotated[tuple[_Row, _Row, _Row, _Row], AfterValidator(_rigid)]


@dataclass(frozen=True)
class Origin:
    """The files that settings were read from. Equal settings stay equal, wherever they are from."""

    files: frozenset[Path] = field(default=frozenset(), compare=False)
