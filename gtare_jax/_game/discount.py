"""The discount. A game states it as a factor or as a rate, and its parts always hold the rate.

A factor near 1 has few digits of its rate, and none if the unit of time is short.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._primitives.double_double import DoubleDouble
from .._runtime.concrete import is_concrete

# The largest relative change of its rate that storing a factor may cause.
_LARGEST_RATE_CHANGE = 1e-3


def changes_the_rate(discount: Any, rate: Any, xp: Any) -> Any:
    """Whether a stored factor misses its rate by too much. XLA reads a subnormal one as zero."""
    with np.errstate(all="ignore"):
        stored = -xp.log(xp.where(discount < np.finfo(discount.dtype).tiny, 0, discount))
    return abs(stored - rate) > _LARGEST_RATE_CHANGE * rate


def check_discount(arrays: Mapping[str, Any], given: Any) -> None:
    """Refuse a concrete factor or rate that is impossible. `given` is the factor as passed."""
    if "discount_rate" in arrays and is_concrete(arrays["discount_rate"]):
        rate = np.asarray(arrays["discount_rate"])
        if (bad := (rate < 0) | (rate == np.inf)).any():
            raise ValueError(
                f"discount_rate must be finite and not negative; got {rate[bad][0]:g}."
            )
    if "discount" not in arrays or not is_concrete(given):
        return
    discount, dtype = np.asarray(given, float), arrays["discount"].dtype
    if (bad := (discount <= 0) | (discount > 1)).any():
        raise ValueError(
            f"discount must lie in (0, 1]; got {discount[bad][0]:g}. It is the factor for one "
            "step or one unit of time. For a rate rho, pass discount_rate=rho."
        )
    rate = -np.log(discount)
    if (bad := changes_the_rate(discount.astype(dtype), rate, np)).any():
        raise ValueError(
            f"Rounding discount={float(discount[bad][0])!r} to {dtype} would change its rate by "
            f"over {_LARGEST_RATE_CHANGE:.1%}. Pass the rate itself, as "
            f"discount_rate={rate[bad][0]:.6g}."
        )


def refuse_both(given: Mapping[str, Any]) -> None:
    if "discount" in given and "discount_rate" in given:
        raise ValueError(
            "Give discount or discount_rate, not both: discount = exp(-discount_rate)."
        )


def with_a_rate(parts: Mapping[str, Array]) -> dict[str, Array]:
    """The parts with the rate in place of a factor. That of an impossible factor is negative."""
    refuse_both(parts)
    parts = dict(parts)
    if "discount" in parts:
        discount = parts.pop("discount")
        possible = (discount > 0) & (discount <= 1)
        rate = -jnp.log(jnp.where(possible, discount, 1))
        otherwise = jnp.where(jnp.isnan(discount), jnp.nan, -jnp.ones_like(rate))
        parts["discount_rate"] = jnp.where(possible, rate, otherwise)
    return parts


def is_impossible(rate: Array) -> Array:
    """Whether `check_discount` would refuse it. NaN is not refused."""
    return (rate < 0) | (rate == jnp.inf)


def factor_of(rate: Array) -> DoubleDouble:
    """exp(-rate), as the sum of two numbers that has all the digits of a small rate."""
    high = jnp.exp(-rate)
    return DoubleDouble(high, jnp.where(high > 0.5, (1 - high) + jnp.expm1(-rate), 0))
