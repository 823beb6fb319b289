"""Linear combinations of registers, whose coefficients know their own rounding error."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from nnmon_ros.errors import InputError


@dataclass(frozen=True)
class Coefficient:
    """A real number within `radius` of `middle`."""

    middle: float
    radius: float = 0.0

    @classmethod
    def around(cls, middle: Fraction, radius: Fraction) -> "Coefficient":
        """Round an exact midpoint and radius outward."""
        try:
            nearest = float(middle)
            radius += abs(middle - Fraction(nearest))
            return cls(nearest, math.nextafter(float(radius), math.inf) if radius else 0.0)
        except OverflowError:
            raise InputError("a constant overflows; rescale the expression") from None

    @classmethod
    def between(cls, low: float, high: float) -> "Coefficient":
        """Cover a finite interval."""
        first, second = Fraction(low), Fraction(high)
        return cls.around((first + second) / 2, (second - first) / 2)

    @property
    def ends(self) -> tuple[float, float]:
        """An interval that contains the number."""
        if not self.radius:
            return self.middle, self.middle
        low, high = self.middle - self.radius, self.middle + self.radius
        return math.nextafter(low, -math.inf), math.nextafter(high, math.inf)

    def _exact(self) -> tuple[Fraction, Fraction]:
        return Fraction(self.middle), Fraction(self.radius)

    @classmethod
    def _rounded(cls, middle: float, radius: float) -> "Coefficient":
        """Cover a midpoint that was rounded once, and a radius that was a few times."""
        radius = (radius + abs(middle) * 2.0**-53) * (1 + 2.0**-48) + 1e-320
        if not math.isfinite(radius):
            raise InputError("a constant overflows; rescale the expression")
        return cls(middle, radius)

    def __add__(self, other: "Coefficient") -> "Coefficient":
        if self.radius or other.radius:  # it is inexact anyway, and fractions are slow
            return self._rounded(self.middle + other.middle, self.radius + other.radius)
        (a, r), (b, s) = self._exact(), other._exact()
        return Coefficient.around(a + b, r + s)

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        for sign, rest in ((self, other), (other, self)):
            if abs(sign.middle) == 1.0 and not sign.radius:
                return Coefficient(sign.middle * rest.middle + 0.0, rest.radius)
        if (self.radius or other.radius) and ZERO not in (self, other):
            spread = abs(self.middle) * other.radius + abs(other.middle) * self.radius
            return self._rounded(self.middle * other.middle, spread + self.radius * other.radius)
        (a, r), (b, s) = self._exact(), other._exact()
        return Coefficient.around(a * b, abs(a) * s + abs(b) * r + r * s)

    def inverse(self) -> "Coefficient":
        """Return 1/self."""
        a, r = self._exact()
        if abs(a) <= r:
            raise InputError("division by zero")
        return Coefficient.around(1 / a, r / (abs(a) * (abs(a) - r)))


ZERO, UNIT = Coefficient(0.0), Coefficient(1.0)
CONSTANT = -1  # the key of a form's constant term

Form = Mapping[int, Coefficient]
Vector = Sequence[Form]  # a scalar is a vector of one


def variable(index: int) -> Form:
    """Return the form of one variable."""
    return {index: UNIT}


def stretch(part: slice) -> list[Form]:
    """Return the forms of consecutive variables."""
    return [variable(index) for index in range(part.start, part.stop)]


def number(value: float) -> Form:
    """Return the form of an exact constant."""
    if not math.isfinite(value):
        raise InputError("a number is not finite")
    return {CONSTANT: Coefficient(value)}


def constant_of(form: Form) -> Coefficient | None:
    """Return the form's value if it has no variable."""
    return form.get(CONSTANT, ZERO) if form.keys() <= {CONSTANT} else None


def total(forms: Iterable[Form]) -> Form:
    """Return the sum, without the terms that cancel exactly."""
    terms: dict[int, Coefficient] = {}
    for form in forms:
        for register, term in form.items():
            terms[register] = terms[register] + term if register in terms else term
    return {register: term for register, term in terms.items() if term != ZERO}


def plus(first: Form, second: Form) -> Form:
    """Return first + second."""
    return total((first, second))


def scaled(form: Form, factor: Coefficient) -> Form:
    """Return factor·form."""
    return plus({}, {register: term * factor for register, term in form.items()})


def minus(first: Form, second: Form) -> Form:
    """Return first − second."""
    return plus(first, scaled(second, Coefficient(-1.0)))
