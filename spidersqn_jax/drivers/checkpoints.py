"""A folder of checkpoints that belongs to one run. Orbax writes the arrays.

The folder holds `spidersqn.json` (the format, the run's identity, and each array's dtype and
shape) and numbered Orbax checkpoints, each a flat dict of arrays named by their path in the tree.
"""

import json
import math
import os
import time
from pathlib import Path
from typing import Any, NoReturn, Self
from urllib.parse import quote

import jax
import jax.numpy as jnp
import numpy as np

from spidersqn_jax.extras import require
from spidersqn_jax.transforms.vectors import Tree

# Raise it whenever a saved tree changes, and teach `restore` to convert the older ones.
FORMAT = 1
MANIFEST = "spidersqn.json"
KEPT = 2
# Floats in an identity may have been computed on another machine.
TOLERANCE = 1e-4
# A run works this many times as long as its last save took before it saves again.
WORK_PER_SAVE = 20


class Checkpoints:
    """A context manager that saves and restores one run's tree of arrays.

    Args:
        folder: A folder that is missing, empty, or was written by a run with this identity.
        identity: Facts that tell this run from others, in a form that JSON can hold.

    Raises:
        ValueError: If the folder holds anything else. It is then left as it was.
    """

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, but got {folder!r}.")
        if folder == "" or "://" in str(folder):
            raise ValueError(f"checkpoint must be a local or mounted folder, but got {folder!r}.")
        self._orbax = require("orbax.checkpoint", "checkpoint")
        self._folder = Path(folder).expanduser().resolve()
        self._identity = json.loads(json.dumps(identity))
        self._arrays = self._read_manifest()
        self._manager: Any = None
        self._next_save = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._manager is not None:
            self._manager.close()

    def due(self) -> bool:
        """Whether to save now. All processes must ask together, and get the first one's answer."""
        due = time.monotonic() >= self._next_save
        if jax.process_count() > 1:
            from jax.experimental import multihost_utils

            return bool(multihost_utils.broadcast_one_to_all(np.int32(due)))
        return due

    def save(self, tree: Tree) -> None:
        """Add a checkpoint, which appears whole or not at all, and drop all but the last two."""
        leaves = _named(jax.block_until_ready(tree))
        started = time.monotonic()
        if self._arrays is None:
            self._write_manifest(_layout(leaves))
        self._check_layout(leaves)
        manager = self._open()
        # Orbax takes no empty arrays, and the manifest says all there is to say about them.
        stored = {name: _storable(x) for name, x in leaves.items() if math.prod(np.shape(x))}
        manager.save((manager.latest_step() or 0) + 1, args=self._orbax.args.PyTreeSave(stored))
        now = time.monotonic()
        self._next_save = now + WORK_PER_SAVE * (now - started)

    def restore(self, like: Tree) -> Tree | None:
        """The last checkpoint, with the structure and sharding of `like`; None if there is none."""
        if self._arrays is None:
            return None
        leaves = _named(like)
        self._check_layout(leaves)
        step = self._open().latest_step()
        if step is None:
            return None
        how = {name: self._how(x) for name, x in leaves.items() if math.prod(np.shape(x))}
        try:
            stored = self._manager.restore(step, args=self._orbax.args.PyTreeRestore(how, how))
        except Exception as error:  # Orbax and TensorStore raise many kinds, Exception included
            raise ValueError(
                f"The checkpoint {self._folder / str(step)} cannot be read ({error}). If it is "
                "damaged, move it away, and the run resumes from the one before."
            ) from error
        restored = [_revive(stored.get(name), x) for name, x in leaves.items()]
        return jax.tree.unflatten(jax.tree.structure(like), restored)

    def _how(self, like: Any) -> Any:
        if _is_spread(like):
            return self._orbax.ArrayRestoreArgs(sharding=like.sharding)
        return self._orbax.RestoreArgs(restore_type=np.ndarray)

    def _open(self) -> Any:
        """Orbax's manager. It tidies the folder, so it is opened only after every check."""
        if self._manager is None:
            options = self._orbax.CheckpointManagerOptions(
                max_to_keep=KEPT, cleanup_tmp_directories=True, enable_async_checkpointing=False
            )
            self._manager = self._orbax.CheckpointManager(self._folder, options=options)
        return self._manager

    def _read_manifest(self) -> dict[str, str] | None:
        """Check whose folder this is, and return its arrays' layout, or None for a new folder."""
        if not self._folder.exists():
            return None
        if not self._folder.is_dir():
            self._refuse("it is a file, not a folder")
        names = sorted(x.name for x in self._folder.iterdir() if not x.name.startswith("."))
        if not names:
            return None
        if MANIFEST not in names:
            self._refuse(f"it holds other files, such as {names[0]}, and no {MANIFEST}")
        try:
            manifest = json.loads((self._folder / MANIFEST).read_text("utf-8"))
            newer = manifest["format"] > FORMAT
            identity, arrays = ({} if newer else dict(manifest[k]) for k in ("identity", "arrays"))
        except (ValueError, KeyError, TypeError) as error:
            self._refuse(f"its {MANIFEST} is damaged ({error!r})")
        if newer:
            self._refuse(
                f"it has the newer format {manifest['format']}, and this release reads formats up "
                f"to {FORMAT}, so upgrade spidersqn-jax to resume it"
            )
        if difference := _difference(identity, self._identity):
            self._refuse(f"it is from a run with another model, method or data: {difference}")
        return arrays

    def _write_manifest(self, arrays: dict[str, str]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        if jax.process_index() == 0:
            manifest = {"format": FORMAT, "identity": self._identity, "arrays": arrays}
            draft = self._folder / f".{MANIFEST}"
            with draft.open("w", encoding="utf-8") as file:
                print(json.dumps(manifest, indent=1), file=file, flush=True)
                os.fsync(file.fileno())
            draft.replace(self._folder / MANIFEST)
        self._arrays = arrays

    def _check_layout(self, leaves: dict[str, Any]) -> None:
        if difference := _difference(self._arrays, _layout(leaves)):
            self._refuse(f"it is from another model or method: {difference}")

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"Cannot use the checkpoint folder {self._folder}: {reason}. Nothing in it was "
            "changed. To start afresh, name a new folder."
        )


def _difference(saved: Any, wanted: Any, name: str = "") -> str | None:
    """The first difference between two JSON values, in words."""
    if isinstance(saved, list) and isinstance(wanted, list) and len(saved) == len(wanted):
        saved, wanted = dict(enumerate(saved)), dict(enumerate(wanted))
    if isinstance(saved, dict) and isinstance(wanted, dict):
        parts = (
            _difference(saved.get(k), wanted.get(k), f"{name} {k}".strip()) for k in wanted | saved
        )
        return next(filter(None, parts), None)
    if {type(saved), type(wanted)} in ({float}, {float, int}):
        same = math.isclose(saved, wanted, rel_tol=TOLERANCE) or repr(saved) == repr(wanted)
    else:
        same = saved == wanted
    there, here = ("absent" if x is None else x for x in (saved, wanted))
    return None if same else f"{name} is {there} in the checkpoint but {here} in this run"


def _named(tree: Tree) -> dict[str, Any]:
    """The leaves by paths such as `state.0.memory.rho`, escaped so that no two are alike."""

    def part(key: Any) -> str:
        return quote(jax.tree_util.keystr((key,), simple=True), safe="").replace(".", "%2E")

    return {
        ".".join(map(part, path)) or "value": leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _layout(leaves: dict[str, Any]) -> dict[str, str]:
    return {name: f"{x.dtype}{list(x.shape)}" for name, x in leaves.items()}


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _is_spread(x: Any) -> bool:
    """Whether `x` lives on a mesh or on several devices."""
    sharding = getattr(x, "sharding", None)
    if isinstance(sharding, jax.sharding.NamedSharding):
        return isinstance(sharding.mesh, jax.sharding.Mesh)
    return sharding is not None and sharding.num_devices > 1


def _storable(x: Any) -> Any:
    x = jax.random.key_data(x) if _is_key(x) else x
    return x if _is_spread(x) else np.asarray(x)


def _revive(stored: Any, like: Any) -> Any:
    """A stored array in the form of `like`."""
    if stored is None:
        stored = np.zeros(like.shape, like.dtype)
    if isinstance(like, np.ndarray | np.generic):
        return np.asarray(stored)
    if _is_key(like):
        stored = jax.random.wrap_key_data(
            stored, impl=jax.random.key_impl(jnp.zeros((), like.dtype))
        )
    placed = _is_spread(like) or getattr(like, "committed", False)
    return jax.device_put(stored, like.sharding if placed else None)
