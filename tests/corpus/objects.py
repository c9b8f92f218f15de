"""Classes, inheritance, and tests of identity and of type."""

import copy
import enum
import functools
import math
import numbers
from abc import ABC, abstractmethod
from collections import namedtuple
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np

from corpus import refused, traces


class Spring(ABC):
    preload = 0.2

    def __init__(self):
        self.gains = np.array([1.0, 2.0, 0.5])

    @abstractmethod
    def force(self, x, p):
        out = np.zeros(3)
        out[0] = math.tanh(x[0]) * p.k + self.preload
        return out * self.gains


class Hardening(Spring):
    def force(self, x, p):
        return super().force(x, p) + p.c * x**3

    def rhs(self, x, u, p, t):
        return -self.force(x, p)


class Damped:
    def force(self, x, p):
        return super().force(x, p) + math.sin(x[1])


class Mount(Damped, Hardening):
    def __call__(self, x, u, p, t):
        return self.rhs(x, u, p, t) + u[0]


traces(Hardening().rhs)
traces(Mount())


class Motor:
    """It keeps its parameters and its last signals as attributes."""

    def rhs(self, x, u, p, t):
        self.k, self.speed = p.k, x[1]
        return [u[0] - self.back_emf, self.torque(x[0])]

    @property
    def back_emf(self):
        return self.k * self.speed

    @classmethod
    def torque(cls, current):
        return cls.saturate(current) * 2

    @staticmethod
    def saturate(value):
        return math.atan(value)


traces(Motor().rhs)


@dataclass
class Body:
    mass: float = 2.0
    inertia: np.ndarray = field(default_factory=lambda: np.diag([1.0, 2.0, 3.0]))

    def __post_init__(self):
        self.weight = 9.81 * float(self.mass)

    @functools.cached_property
    def inverse(self):
        return np.linalg.inv(self.inertia)


BODY = Body()


@traces
def cached_inverse(x, u, p, t):
    return BODY.inverse @ -np.cross(x, BODY.inertia @ x)


@traces
def replaced_fields(x, u, p, t):
    return x * replace(BODY, mass=p.k).weight + Body(p.c).weight


@traces
def deep_copy(x, u, p, t):
    body = copy.deepcopy(BODY)
    body.inertia[0, 0] = p.k
    return body.inertia @ x + BODY.inertia @ x


class Vector:
    __slots__ = ("x", "y")

    def __init__(self, x, y):
        self.x, self.y = float(x), float(y)

    def __add__(self, other):
        return Vector(self.x + other.x, self.y + other.y)

    def __abs__(self):
        return math.hypot(self.x, self.y)


WIND = Vector(7, 1)


@traces
def own_operators(x, u, p, t):
    return abs(Vector(x[0], x[1]) + WIND)


State = namedtuple("State", "position speed heat")
Table = namedtuple("Table", "knots values")
FRICTION = Table(np.array([-3.0, 0.0, 3.0]), np.array([1.0, 0.2, 0.8]))


@traces
def named_tuples(x, u, p, t):
    s = State(*x)
    return s._replace(heat=np.interp(s.speed, FRICTION.knots, FRICTION.values))


class Mode(enum.Enum):
    HEAT = 1
    COOL = -1


CONFIG = SimpleNamespace(mode=Mode.COOL, spring=Hardening(), unset=object())
PARTS = [CONFIG.spring, Mount()]
AREAS = {PARTS[0]: 2.0, PARTS[1]: 3.0}


@traces
def enumeration(x, u, p, t):
    mode = Mode.HEAT if x[0] < 0 else CONFIG.mode
    return x * mode.value if mode is Mode.COOL else 2 * x


@traces
def identity_of_parts(x, u, p, t):
    return sum(AREAS[part] * part.force(x, p) for part in PARTS if part is not CONFIG.spring)


@traces
def types_of_parts(x, u, p, t):
    return [x[0] * (type(part) is Hardening) + isinstance(part, Damped) for part in PARTS]


@traces
def scalar_or_vector(x, u, p, t):
    def gain(value):
        if isinstance(value, np.ndarray):
            return value.sum()
        return 2 * value if isinstance(value, int | float) else 0.0

    return gain(x), gain(x[0]), gain(p.k), gain(p.w), gain(t), gain(BODY.inertia)


@traces
def duck_typing(x, u, p, t):
    values = (x, x[0], p.k, p.w)
    tests = (np.isscalar, np.ndim, np.iterable, callable, lambda v: hasattr(v, "__len__"))
    return [test(v) * x[0] for test in tests for v in values], isinstance(t, numbers.Real)


@traces
def exact_types(x, u, p, t):
    return x * (type(x) is np.ndarray) + (type(p.k) in (int, float)) + (x.dtype == np.float64)


@refused("int or a float")
def late_type_test(x, u, p, t):
    gear = int(t)
    if t > 5 and isinstance(gear, int):  # refused
        return x * gear
    return x


@traces
def attributes_by_name(x, u, p, t):
    for name in ("k", "c"):
        setattr(CONFIG, "gain_" + name, getattr(p, name))
    return x * CONFIG.gain_k + vars(CONFIG)["gain_c"]


@traces
def matches_on_type(x, u, p, t):
    match CONFIG.spring:
        case Mount():
            return x
        case Hardening(preload=preload):
            return x * preload


@functools.singledispatch
def stiffness(value):
    return 0.0


@stiffness.register
def _(value: float):
    return 2.0 * value


@refused("on numbers")
def dispatches_on_type(x, u, p, t):
    return x * stiffness(p.k)  # refused


@refused("on numbers")
def name_of_class(x, u, p, t):
    is_array = x.__class__.__name__ == "ndarray"  # refused
    return x if is_array else 2 * x


@traces
def flag_is_true(x, u, p, t):
    is_late = t > 5
    return x if is_late is True else -x


@traces
def matches_a_flag(x, u, p, t):
    match t > 5:
        case True:
            return x
        case _:
            return -x
