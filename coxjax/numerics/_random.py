"""Random arrays that extend one another, from a generator that is cheap on a CPU.

Row i depends on the key and on i alone, so a draw repeated with a larger capacity on the first
axis starts with the same numbers.

The numbers are a keyed hash of their index: two rounds of the SplitMix64 finaliser (Steele, Lea and
Flood 2014), with the key mixed in before each. XLA fuses that into whatever uses it, whereas each
call of JAX's default generator becomes a loop of its own on a CPU, which made up a quarter of a
sampler's step and of its compilation.
"""

import math
from collections.abc import Hashable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._precision import require_float64

_THREEFRY = "threefry2x32"
_SHIFTS = np.array([32, 0], dtype=np.uint64)


def _mix(z: jax.Array) -> jax.Array:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _hash(key: jax.Array, index: jax.Array | int) -> jax.Array:
    count = jnp.asarray(index).astype(jnp.uint64) + np.uint64(1)
    # XLA does not fuse past a sum, so a chain of splits is not copied into all that uses it.
    seed = jnp.sum(key.astype(jnp.uint64) << _SHIFTS)
    return _mix(_mix(seed + count * np.uint64(0x9E3779B97F4A7C15)) ^ seed)


def _bits(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return _hash(key, jnp.arange(math.prod(shape)).reshape(shape))


def _words(bits: jax.Array) -> jax.Array:
    return (bits[..., None] >> _SHIFTS.reshape((1,) * bits.ndim + (2,))).astype(jnp.uint32)


def _generator() -> Hashable:
    """Register SplitMix with JAX. `jax.extend` promises nothing, so JAX's own is the fallback."""
    try:
        from jax.extend.random import define_prng_impl

        generator = define_prng_impl(
            key_shape=(2,),
            seed=lambda seed: _words(seed.astype(jnp.uint64)),
            split=lambda key, shape: _words(_bits(key, shape)),
            fold_in=lambda key, index: _words(_hash(key, index)),
            random_bits=lambda key, width, shape: _bits(key, shape).astype(f"uint{width}"),
            name="coxjax_splitmix",
            tag="mix",
        )
    except (ImportError, AttributeError, TypeError):
        return _THREEFRY
    return generator


_SPLITMIX = _generator()


def _rewrapped(key: jax.Array, generator: Hashable) -> jax.Array:
    words = jax.random.key_data(key)
    words = words if words.size == 2 else jax.random.bits(key, (2,), jnp.uint32)
    return jax.random.wrap_key_data(words, impl=cast(str, generator))


def as_key(words: jax.Array) -> jax.Array:
    """Turn two 32-bit words, which the host can make without compiling, into a key."""
    return jax.random.wrap_key_data(words, impl=_THREEFRY)


def as_splitmix(key: jax.Array) -> jax.Array:
    """Turn a key into a SplitMix key, for `jax.random` (all but `poisson`) and BlackJAX."""
    require_float64()
    return _rewrapped(key, _SPLITMIX)


def as_threefry(key: jax.Array) -> jax.Array:
    """Turn a key into one that all of `jax.random` takes, for the user's own code."""
    return _rewrapped(key, _THREEFRY)


def key_for(owner: object, key: jax.Array) -> jax.Array:
    """Return the key to give a method of `owner`, which may be of the user's own class."""
    is_known = type(owner).__module__.partition(".")[0] in ("coxjax", "numpyro")
    return key if is_known else as_threefry(key)


def key_of(value: jax.Array) -> jax.Array:
    """Make a key of the bits of a random float, for what must be a function of a draw."""
    return as_splitmix(jax.random.key(jax.lax.bitcast_convert_type(jnp.float64(value), jnp.int64)))


def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Draw uniformly from the open interval (0, 1)."""
    bits = jax.random.bits(as_splitmix(key), shape, jnp.uint64) >> np.uint64(12)
    return (bits.astype(jnp.int64).astype(jnp.float64) + 0.5) * 2.0**-52


def to_normal(uniforms: jax.Array) -> jax.Array:
    """Turn uniform draws into standard normal ones."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


def normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Draw from the standard normal law."""
    return to_normal(uniform(key, shape))


def arrivals(key: jax.Array, capacity: int) -> jax.Array:
    """Draw the first points of a Poisson process of rate 1, in order."""
    return jnp.cumsum(-jnp.log(uniform(key, (capacity,))))
