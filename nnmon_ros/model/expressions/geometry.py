"""The functions of whole vectors: lengths, tables, paths and quaternions."""

import itertools

from nnmon_ros.errors import InputError
from nnmon_ros.model.expressions import elementary as ops
from nnmon_ros.model.expressions.algebra import Algebra
from nnmon_ros.model.expressions.forms import (
    Coefficient,
    Form,
    Vector,
    constant_of,
    minus,
    number,
    plus,
    scaled,
    total,
)

_HALF, _TWICE = Coefficient(0.5), Coefficient(2.0)


class Geometry:
    """The functions, for one call that the user wrote as `text`."""

    def __init__(self, algebra: Algebra, text: str) -> None:
        self._algebra, self._text = algebra, text

    def _sized(self, vector: Vector, size: int, what: str) -> Vector:
        if len(vector) != size:
            raise InputError(f"`{self._text}` needs {what}, and has {len(vector)} number(s) there")
        return vector

    def _constants(self, vector: Vector) -> list[Coefficient]:
        values = [value for form in vector if (value := constant_of(form)) is not None]
        if len(values) < len(vector):
            raise InputError(f"`{self._text}` needs a table of fixed numbers")
        return values

    def _times(self, first: Form, second: Form) -> Form:
        return self._algebra.product(first, second, self._text)

    def _squares(self, vector: Vector) -> Form:
        return total(self._algebra.power(form, number(2.0), self._text) for form in vector)

    def _root(self, form: Form) -> Form:
        return self._algebra.power(form, number(0.5), self._text)

    def sum(self, vector: Vector) -> Vector:
        """Σ vᵢ."""
        return [total(vector)]

    def norm(self, vector: Vector) -> Vector:
        """√Σ vᵢ²."""
        return [self._root(self._squares(vector))]

    def dot(self, first: Vector, second: Vector) -> Vector:
        """Σ aᵢ·bᵢ."""
        return [total(map(self._times, first, self._sized(second, len(first), "equal sizes")))]

    def cross(self, first: Vector, second: Vector) -> Vector:
        """a × b."""
        a, b = (self._sized(vector, 3, "vectors of 3") for vector in (first, second))
        pairs = ((1, 2), (2, 0), (0, 1))
        return [minus(self._times(a[i], b[j]), self._times(a[j], b[i])) for i, j in pairs]

    def interp(self, points: Vector, xs: Vector, ys: Vector) -> Vector:
        """y₀ + Σ slopeᵢ·(clip(x, xᵢ, xᵢ₊₁) − xᵢ): straight between entries, and flat outside."""
        self._sized(ys, len(xs), "as many ys as xs")
        if any(a.middle >= b.middle for a, b in itertools.pairwise(self._constants(xs))):
            raise InputError(f"`{self._text}` needs xs that increase")
        algebra, text, results = self._algebra, self._text, [[ys[0]] for _ in points]
        for (start, low), (end, high) in itertools.pairwise(zip(xs, ys, strict=True)):
            slope = algebra.quotient(minus(high, low), minus(end, start), text)
            for terms, x in zip(results, points, strict=True):
                past = algebra.apply(ops.MAX, [minus(x, start), {}], text)
                past = algebra.apply(ops.MIN, [past, minus(end, start)], text)
                terms.append(self._times(slope, past))
        return [total(terms) for terms in results]

    def distance(self, x: Vector, y: Vector, xs: Vector, ys: Vector) -> Vector:
        """√min (across² + max(|along| − length/2, 0)²), measured from each segment's middle."""
        point = [self._sized(part, 1, "one x and one y")[0] for part in (x, y)]
        self._constants([*xs, *self._sized(ys, len(xs), "as many ys as xs")])
        algebra, text, squares = self._algebra, self._text, []
        for start, end in itertools.pairwise(zip(xs, ys, strict=True)):
            step = list(map(minus, end, start))
            if any(step):
                (length,) = self.norm(step)
                dx, dy = (algebra.quotient(part, length, text) for part in step)
                middle = (scaled(plus(*pair), _HALF) for pair in zip(start, end, strict=True))
                offset = list(map(minus, point, middle))
                along = algebra.apply(ops.ABS, self.dot([dx, dy], offset), text)
                beyond = algebra.apply(ops.MAX, [minus(along, scaled(length, _HALF)), {}], text)
                squares.append(self._squares([*self.dot([minus({}, dy), dx], offset), beyond]))
        if not squares:
            return self.norm([minus(point[0], xs[0]), minus(point[1], ys[0])])
        return [self._root(algebra.fold(ops.MIN, squares, text))]

    def _turn(self, quaternion: Vector) -> tuple[list[list[Form]], Form]:
        """Return |q|²·(R − I) and |q|², where R is the rotation, whatever the length of q."""
        *axis, w = self._sized(quaternion, 4, "a quaternion, x y z w")
        matrix: list[list[Form]] = [[{} for _ in axis] for _ in axis]
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            even, odd = self._times(axis[i], axis[j]), self._times(w, axis[k])
            matrix[i][j], matrix[j][i] = minus(even, odd), plus(even, odd)
            matrix[k][k] = minus({}, self._squares([axis[i], axis[j]]))
        return [[scaled(form, _TWICE) for form in row] for row in matrix], self._squares(quaternion)

    def roll(self, quaternion: Vector) -> Vector:
        """atan2(R₂₁, R₂₂)."""
        turn, size = self._turn(quaternion)
        return [self._algebra.apply(ops.ATAN2, [turn[2][1], plus(turn[2][2], size)], self._text)]

    def pitch(self, quaternion: Vector) -> Vector:
        """atan2(−R₂₀, √(R₂₁² + R₂₂²))."""
        turn, size = self._turn(quaternion)
        level = self.norm([turn[2][1], plus(turn[2][2], size)])
        return [self._algebra.apply(ops.ATAN2, [minus({}, turn[2][0]), *level], self._text)]

    def yaw(self, quaternion: Vector) -> Vector:
        """atan2(R₁₀, R₀₀)."""
        turn, size = self._turn(quaternion)
        return [self._algebra.apply(ops.ATAN2, [turn[1][0], plus(turn[0][0], size)], self._text)]

    def rotate(self, quaternion: Vector, vector: Vector) -> Vector:
        """R·v. The entries of R are clipped, so that it is bounded where q may be zero."""
        (turn, size), algebra = self._turn(quaternion), self._algebra
        vector, result = self._sized(vector, 3, "a vector of 3"), list[Form]()
        for i, row in enumerate(turn):
            entries = [algebra.quotient(form, size, self._text) for form in row]
            entries[i] = plus(entries[i], number(1.0))
            result += self.dot([algebra.clipped(entry, (-2.0, 2.0)) for entry in entries], vector)
        return result

    def unrotate(self, quaternion: Vector, vector: Vector) -> Vector:
        """Rᵀ·v."""
        *axis, w = self._sized(quaternion, 4, "a quaternion, x y z w")
        return self.rotate([*axis, minus({}, w)], vector)
