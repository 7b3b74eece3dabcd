"""The user's loss with its args: how to call it, and what it computes now."""

import dataclasses
import enum
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax.data import arrays, host, meshes, sparse, varying
from spidersqn_jax.data.rows import Batch, Rows
from spidersqn_jax.problem import tracing
from spidersqn_jax.problem.graph import Graph, Values
from spidersqn_jax.transforms import complex_params, gradients, linalg, vectors
from spidersqn_jax.transforms.vectors import Tree

LossFn = Callable[..., chex.Numeric]

FORMS = (
    "The loss must be loss_fn(params, batch, *args), or loss_fn(params, batch, key, *args) if it "
    "needs random numbers. Unpack the batch inside it, as in `x, y = batch`, and pass other values "
    "as args=(...)."
)


@dataclasses.dataclass(frozen=True)
class Loss:
    """`loss_fn` and `args`, of which numbers and arrays are traced and the rest is fixed."""

    fn: LossFn
    takes_key: bool
    structure: chex.PyTreeDef
    fixed: list[object]  # the leaves of args, with None for those in `arrays`
    arrays: list[Tree]
    axes: varying.Axes = varying.NONE  # of a `shard_map`, over which its inputs are taken to vary
    has_aux: bool | None = False  # None if it may go either way
    complex_leaves: complex_params.Flags = ()
    frozen: int = 0  # leaves of the params, which are the last of the `arrays`
    _traces: dict[Hashable, tuple[Graph, Values]] = dataclasses.field(
        default_factory=dict, init=False, compare=False
    )

    @property
    def names_a_key(self) -> bool:
        """Whether the argument that `takes_key` is named as one."""
        return _names_a_key(_positional(self.fn)[2].name)

    def as_given(self, point: Tree, arrays: list[Tree]) -> optax.Params:
        """The params that `loss_fn` takes, from the real and unfrozen `point` of an optimizer."""
        whole = merged(point, arrays[-1]) if self.frozen else point
        return complex_params.to_complex(whole, self.complex_leaves)

    def __call__(
        self, point: Tree, batch: Batch, key: chex.PRNGKey | None, arrays: list[Tree]
    ) -> jax.Array:
        return self.with_aux(point, batch, key, arrays)[0]

    def with_aux(
        self, point: Tree, batch: Batch, key: chex.PRNGKey | None, arrays: list[Tree]
    ) -> tuple[jax.Array, Tree]:
        params, rest = self.as_given(point, arrays), iter(arrays)
        args = self.structure.unflatten([next(rest) if x is None else x for x in self.fixed])
        try:
            with linalg.full_precision():
                value = self.fn(params, batch, *([key] if self.takes_key else []), *args)
        except Exception as error:
            if self.takes_key and not self.names_a_key:
                name = _positional(self.fn)[2].name
                raise TypeError(
                    f"loss_fn failed ({error}). Its third argument, {name}, was given a random "
                    f"key. {FORMS}"
                ) from error
            if self.arrays and isinstance(error, jax.errors.JAXTypeError):
                error.add_note("Numbers in args are traced. Close over one that sets a shape.")
            raise
        is_pair = isinstance(value, tuple | list) and len(value) == 2
        if self.has_aux and not is_pair:
            raise TypeError(
                f"With has_aux=True, loss_fn must return (value, aux), but returned {value!r:.200}."
            )
        value, aux = value if is_pair and self.has_aux is not False else (value, None)
        gradients.check_scalar(value)
        return jnp.asarray(value), aux

    def trace(
        self, params: optax.Params, batch: Batch, key: chex.PRNGKey, mesh: jax.sharding.AbstractMesh
    ) -> tuple[Graph, Values]:
        """The graph of `self(params, batch, key, self.arrays)`, and its constants."""
        with jax.sharding.use_abstract_mesh(mesh):
            shapes = shapes_of((params, batch, key, self.arrays))
            leaves, structure = jax.tree.flatten(shapes)
            if (kind := (structure, *leaves, mesh)) not in self._traces:
                inputs = jax.tree.map(lambda x: varying.shaped(x, self.axes), shapes)
                self._traces[kind] = tracing.trace(self, *inputs)
        return self._traces[kind]

    def on_all_rows(
        self, params: optax.Params, rows: Rows, key: chex.PRNGKey
    ) -> tuple[Graph, Values]:
        """Its `trace` for them."""
        mesh = meshes.auto_mesh((params, rows, self.arrays))
        return self.trace(params, rows.shapes(rows.count), key, mesh)

    def within_shard_map(
        self, params: Tree, batch: Batch, key: chex.PRNGKey, axes: varying.Axes
    ) -> Self:
        """For inputs that vary over `axes`, and over those of what the loss reads besides."""
        mesh = jax.sharding.get_abstract_mesh()
        traced = dataclasses.replace(self, axes=axes).trace(params, batch, key, mesh)[0]
        axes = axes.union(*map(varying.of_type, traced.types))
        varying.refuse_collectives(traced.equations, axes)
        return dataclasses.replace(self, axes=axes)


def bind(
    loss_fn: LossFn, args: Sequence[object], params: optax.Params, has_aux: bool | None = False
) -> Loss:
    """Check that `loss_fn` can be called with `args`. It is read anew after each such call."""
    if not isinstance(has_aux, bool | np.bool_ | None):
        raise TypeError(f"has_aux must be True or False, but got {has_aux!r}.")
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function loss_fn(params, batch), not {loss_fn!r}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(0.1,), but got {args!r}.")
    paths, structure = jax.tree.flatten_with_path(tuple(args), is_leaf=sparse.is_sparse)
    flags, point = complex_params.which(params), complex_params.to_real(params)
    traced = [_as_array(x, f"args{jax.tree_util.keystr(path)}", point) for path, x in paths]
    fixed = [x if array is None else None for (_, x), array in zip(paths, traced, strict=True)]
    present = [x for x in traced if x is not None]
    takes_key, aux = _takes_key(loss_fn, len(args)), None if has_aux is None else bool(has_aux)
    return Loss(loss_fn, takes_key, structure, fixed, present, has_aux=aux, complex_leaves=flags)


def merged(tree: Tree, other: Tree) -> Tree:
    """`tree`, with what the `other` has where it has None."""
    return jax.tree.map(
        lambda x, y: y if x is None else x, tree, other, is_leaf=lambda x: x is None
    )


def shapes_of(tree: Tree) -> Tree:
    dtype = lambda x: jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype(x)), tree)


def _as_array(x: Tree, name: str, params: optax.Params) -> Tree:
    """A leaf of args in one type for all its values, or None if it is not to be traced."""
    if isinstance(x, jax.Array):
        # Unlike a cast, a product can be differentiated on a mesh with explicit axes.
        return x * jax.device_put(np.ones((), x.dtype)) if getattr(x, "weak_type", False) else x
    if sparse.is_sparse(x):
        return sparse.as_rows(x, name) if hasattr(x, "tocsr") else x
    if isinstance(x, float):
        return arrays.narrowed(np.array(x), vectors.scalar_dtype(params), name)
    if isinstance(x, bool | np.bool_ | enum.Enum):  # flags, which Python code branches on
        return None
    numeric = isinstance(x, int | complex) or hasattr(x, "__array__") or host.stays_on_host(x)
    return arrays.checked(x, name) if numeric and not isinstance(x, str | type) else None


def _takes_key(loss_fn: LossFn, extra: int) -> bool:
    """Whether a third argument with no default is left for the key, besides `extra` args."""
    try:
        signature = inspect.signature(loss_fn)
    except ValueError:
        return False

    def accepts(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    third = [p.name for p in _positional(loss_fn)[2:3] if p.default is p.empty]
    with_key, without = bool(third) and accepts(3 + extra), accepts(2 + extra)
    if not (with_key or without):
        raise TypeError(f"loss_fn takes {signature}, and args has {extra} values. {FORMS}")
    return with_key and (not without or _names_a_key(third[0]))


def _positional(fn: LossFn) -> list[inspect.Parameter]:
    parameters = inspect.signature(fn).parameters.values()
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def _names_a_key(name: str) -> bool:
    return "key" in name.lower() or "rng" in name.lower()
