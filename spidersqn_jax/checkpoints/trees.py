"""A tree of arrays by their names, and its way to and from a folder of Orbax's."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias
from urllib.parse import quote

import jax
import jax.numpy as jnp
import numpy as np

from spidersqn_jax.data.meshes import is_key, is_spread, without_keys
from spidersqn_jax.extras import require
from spidersqn_jax.transforms.vectors import Tree

Leaf: TypeAlias = jax.Array | np.ndarray
Named: TypeAlias = dict[str, Leaf]

# Orbax finds its files by a pattern, in which it does not escape the folder's path.
# With `[a]` there, it would write checkpoints that it cannot read.
WILDCARDS = "[*?"
# A `Path` keeps only one of the two slashes. One letter is a drive.
_URL = re.compile(r"[a-zA-Z][\w+.-]+:[/\\]")
# Orbax misreads these in a path, or TensorStore does.
_MISREAD = {
    r"\\": "a backslash",
    r"\.__lock(/|$)": "a name that ends in .__lock",
    "[\ud800-\udfff]": "a name that is not UTF-8",
}


def name(keys: Iterable[object]) -> str:
    """Such as `state.0.memory.s`, escaped so that no two are alike."""
    return ".".join(quote(str(key), safe="").replace(".", "%2E") for key in keys) or "value"


def named(tree: Tree) -> Named:
    """The leaves, in their order."""
    text = lambda key: jax.tree_util.keystr((key,), simple=True)
    return {name(map(text, path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def layout(leaves: Named) -> dict[str, str]:
    return {name: f"{x.dtype}{list(x.shape)}" for name, x in leaves.items()}


def stored_layout(leaves: Named) -> dict[str, str]:
    """Orbax holds a random key as its bits, and takes no empty array."""
    as_stored = lambda x: jax.eval_shape(without_keys, x) if is_key(x) else x
    return layout({name: as_stored(x) for name, x in leaves.items() if x.size})


def revive(stored: Leaf | None, like: Leaf) -> Leaf:
    """A stored array in the form of `like`, which also stands in for one that was not stored."""
    if stored is None:
        return like if like.size else jnp.zeros(like.shape, like.dtype)
    if isinstance(like, np.ndarray | np.generic):
        return np.asarray(stored)
    if is_key(like) and not is_key(stored):
        stored = jax.random.wrap_key_data(
            jnp.asarray(stored), impl=jax.random.key_impl(jnp.zeros((), like.dtype))
        )
    placed = is_spread(like) or getattr(like, "committed", False)
    return jax.device_put(stored, like.sharding if placed else None)


def local_folder(folder: str | os.PathLike[str]) -> Path:
    """Its full path, or an error if Orbax would read or write elsewhere."""
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, but got {folder!r}.")
    if not (text := os.fspath(folder)) or _URL.match(text):
        raise ValueError(f"checkpoint must be a local or mounted folder, but got {text!r}.")
    path = Path(folder).expanduser().resolve()
    within = path.relative_to(path.anchor).as_posix()
    faults = [f"it has {what}" for pattern, what in _MISREAD.items() if re.search(pattern, within)]
    if not faults and (seen := str(require("etils.epath", "checkpoint").Path(path))) != str(path):
        faults = [f"it would be taken for {seen}"]
    if faults:
        raise ValueError(
            f"Orbax cannot keep a checkpoint in {str(path)!r}, since {faults[0]}. Name another "
            "folder, or rename or mount this one elsewhere."
        )
    return path


@contextlib.contextmanager
def plain_path(folder: Path) -> Iterator[Path]:
    """The folder, or a link to it if its path has `WILDCARDS`."""
    if set(WILDCARDS).isdisjoint(str(folder)):
        yield folder
        return
    with tempfile.TemporaryDirectory() as parent:
        link = Path(parent, "checkpoint")
        link.symlink_to(folder, target_is_directory=True)
        yield link
