"""The coordinates in which a family's problems all look alike."""

from typing import Any, NamedTuple


class Frame(NamedTuple):
    """Maps an optimizer's flat point `z` to the variables. It takes NumPy and JAX arrays alike.

    `z` is stretched along a few directions, scaled for each variable, and added to the start. So a
    frame can hold any ellipsoid in few variables, and needs no square matrix in many.

    Attributes:
      start: where `z` is 0.
      scales: one for each variable.
      directions: columns that are orthonormal, or zero.
      stretches: one for each direction.
    """

    start: Any
    scales: Any
    directions: Any
    stretches: Any

    def offsets(self, z: Any) -> Any:
        """How far one point, or each row of points, lies from the start."""
        return self._stretched(z, self.stretches) * self.scales.reshape(_row_shape(z))

    def coordinates(self, offsets: Any) -> Any:
        """The inverse of `offsets`."""
        scaled = offsets / self.scales.reshape(_row_shape(offsets))
        return self._stretched(scaled, 1 / self.stretches)

    def widths(self) -> Any:
        """How far each variable moves under a standard normal point."""
        return self.scales * (1 + self.directions**2 @ (self.stretches**2 - 1)) ** 0.5

    def upright(self) -> "Frame":
        """The frame of the same widths that has no directions, and so maps a box to a box."""
        return Frame(self.start, self.widths(), self.directions[:, :0], self.stretches[:0])

    def _stretched(self, z: Any, factors: Any) -> Any:
        return z + (z @ self.directions * (factors - 1).reshape(_row_shape(z))) @ self.directions.T


def _row_shape(points: Any) -> tuple[int, ...]:
    return (1,) * (points.ndim - 1) + (-1,)
