"""A change of variable that straightens the curved ridges between pairs of parameters.

Counts fix the product of abundance and detection far better than either. Where a bound or a prior
ends that ridge, it is a hyperbola, and a trajectory must crawl along it in steps as short as it is
narrow. So one parameter of the pair is measured from a curve in the other, which keeps volumes.
"""

import dataclasses
import itertools

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: The curves that are tried: their centres and widths, in sds of the parameter that leads.
_FORMS = tuple(itertools.product((-1.5, -0.5, 0.5, 1.5), (0.5, 1.5, 4.0)))
#: All pairs of this many columns are tried. The smallest arrays come first, and hold intercepts.
_MOST_COLUMNS = 300


@dataclasses.dataclass(frozen=True)
class Shear:
    """``x[i] = v[i] + slope * d + curve * (hypot(d, width) - width)``, with ``d = v[j] - centre``.

    ``ridges`` has a row (i, j, centre, width, slope, curve) for each pair. No entry is in two.
    """

    ridges: Array = dataclasses.field(default_factory=lambda: np.empty((0, 6)))

    @property
    def pairs(self) -> NDArray[np.intp]:
        """The entries that are moved, and those that lead them."""
        return self.ridges[:, :2].T.astype(np.intp)

    def apply(self, points: Array, sign: float = 1.0) -> Array:
        """x from v; or v from x, if the sign is negative."""
        (moved, leading), (centre, width, slope, curve) = self.pairs, self.ridges[:, 2:].T
        offset, points = points[..., leading] - centre, points.astype(float)
        points[..., moved] += sign * (slope * offset + curve * (np.hypot(offset, width) - width))
        return points

    def pull_back(self, points: Array, gradient: Array) -> Array:
        """The gradient in v, from that in x. The points may be either."""
        (moved, leading), (centre, width, slope, curve) = self.pairs, self.ridges[:, 2:].T
        offset, pulled = points[..., leading] - centre, gradient.copy()
        pulled[..., leading] += gradient[..., moved] * (
            slope + curve * offset / np.hypot(offset, width)
        )
        return pulled


def candidates(draws: Array, gradients: Array, columns: NDArray[np.intp]) -> Shear:
    """Among these columns, the pairs in which a curve does most to calm the leader's gradient.

    On a narrow ridge, that gradient is mostly the other's times the ridge's slope. So least
    squares on the gradients gives the slope and the curve, for all pairs at once.

    Where either of a pair could lead, the more skewed does. The ridge's longer arm then flattens
    out. The other way round it would turn ever more steeply, and hold any chain that reached it.
    """
    columns = columns[:_MOST_COLUMNS]
    x, g, size = draws[:, columns], gradients[:, columns], len(columns)
    middle, sd, squares, products = np.median(x, axis=0), x.std(axis=0) + 1e-12, g * g, g.T @ g
    own = products.diagonal() + 1e-300
    linear = own - products**2 / own[:, None]  # by moved and by leading, as are all these
    np.fill_diagonal(linear, np.inf)
    best, found = np.zeros((size, size)), np.zeros((4, size, size))
    for shift, width in _FORMS:
        centre = middle + shift * sd
        turn = (x - centre) / np.hypot(x - centre, width * sd)
        mean = squares.T @ turn / own[:, None]
        spread = squares.T @ turn**2 - mean**2 * own[:, None] + 1e-300
        curve = (mean * products - g.T @ (g * turn)) / spread
        gain = np.nan_to_num(curve**2 * spread / linear)
        slope = -products / own[:, None] - curve * mean
        form = np.broadcast_arrays(centre, width * sd, slope, curve)
        found, best = np.where(gain > best, form, found), np.maximum(gain, best)
    ridges, skews = [], abs((((x - x.mean(axis=0)) / sd) ** 3).mean(axis=0))
    for _ in range(size // 2):
        i, j = np.unravel_index(best.argmax(), best.shape)
        if best[i, j] <= 0:
            break
        if skews[i] > skews[j] and best[j, i] > best[i, j] / 2:
            i, j = j, i
        ridges.append([columns[i], columns[j], *found[:, i, j]])
        best[[i, j]] = best[:, [i, j]] = 0
    return Shear(np.reshape(ridges, (-1, 6)))
