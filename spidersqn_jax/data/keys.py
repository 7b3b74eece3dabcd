"""A random key that many programs read."""

import dataclasses
from typing import Any, Self

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Seed:
    """The bits of a key. Under `jax_debug_key_reuse`, a program would use up the key itself."""

    bits: jax.Array
    kind: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, key: jax.Array) -> Self:
        return cls(jax.random.key_data(key), jax.random.key_impl(key))

    @property
    def key(self) -> jax.Array:
        return jax.random.wrap_key_data(self.bits, impl=self.kind)
