"""A folder of checkpoints that belongs to one run. Orbax writes the arrays.

The folder holds `spidersqn.json` (the format, the run's identity, and each array's dtype and
shape) and numbered Orbax checkpoints, each a flat dict of arrays named by their path in the tree.
"""

import contextlib
import json
import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NoReturn, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from spidersqn_jax.checkpoints import migrations, trees
from spidersqn_jax.checkpoints.identity import Identity, Json, as_json, difference, software
from spidersqn_jax.checkpoints.migrations import FORMAT, is_of_state, may_lack
from spidersqn_jax.checkpoints.trees import Leaf, Named
from spidersqn_jax.data import meshes
from spidersqn_jax.data.meshes import is_spread
from spidersqn_jax.extras import require
from spidersqn_jax.problem import threads
from spidersqn_jax.transforms.vectors import Tree

Manager: TypeAlias = Any  # Orbax's, which is optional

MANIFEST = "spidersqn.json"
KEPT = 2
# A run works this many times as long as its last save took before it saves again.
WORK_PER_SAVE = 20


class Checkpoints:
    """A context manager that saves and restores one run's tree of arrays.

    Args:
        folder: A folder that is missing, empty, or was written by a run with this identity.
        identity: What tells this run from others.

    Raises:
        ValueError: If the folder holds anything else. It is then left as it was.
    """

    def __init__(self, folder: str | os.PathLike[str], identity: Identity) -> None:
        self._folder = trees.local_folder(folder)
        self._orbax = require("orbax.checkpoint", "checkpoint")
        self._identity = identity
        self.format = FORMAT  # that the folder had when it was opened
        self._recorded = False  # whether the manifest is the one that this run would write
        self._arrays = self._read_manifest()
        self._manager: Manager = None
        self._opened = contextlib.ExitStack()
        self._next_save = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._opened.close()

    def due(self) -> bool:
        """Whether to save now. All processes must ask together, and get the first one's answer."""
        due = time.monotonic() >= self._next_save
        return (
            bool(meshes.from_all_processes(np.array([due]))[0]) if jax.process_count() > 1 else due
        )

    def save(self, tree: Tree) -> None:
        """Add a checkpoint, which appears whole or not at all, and drop all but the last two."""
        leaves = _named(jax.block_until_ready(tree))
        started = time.monotonic()
        self._check_layout(leaves)
        if first := not self._recorded:
            self._write_manifest(trees.layout(leaves))
        manager = self._open()
        # Orbax takes no empty arrays, and the manifest says all there is to say about them.
        stored = {name: _storable(x) for name, x in leaves.items() if math.prod(np.shape(x))}
        step = (manager.latest_step() or 0) + 1
        manager.save(step, args=self._orbax.args.PyTreeSave(stored))
        now = time.monotonic()
        if first:
            self._check_readable(step)
        self._next_save = now + WORK_PER_SAVE * (now - started)

    def restore(self, like: Tree, params: Tree = None) -> Tree | None:
        """The last checkpoint, with the structure and sharding of `like`; None if there is none.

        Any states in it are for these `params`.
        """
        if self._arrays is None:
            return None
        leaves = _named(like)
        self._check_layout(leaves)
        step = self._open().latest_step()
        if step is None:
            return None
        try:
            stored = migrations.upgraded(
                self._read(step, leaves), leaves, list(trees.named(params))
            )
            shapes, ours = ({k: x.shape for k, x in y.items() if x.size} for y in (stored, leaves))
            stored = {name: stored[name] for name in migrations.usable(shapes, ours)}
            if lost := [k for k in ours if not (k in stored or may_lack(k) or is_of_state(k))]:
                raise KeyError(f"it lacks {lost[0]}")
        except Exception as error:  # Orbax and TensorStore raise many kinds, Exception included
            raise ValueError(
                f"The checkpoint {self._folder / str(step)} cannot be read ({error}). If it is "
                "damaged, move it away, and the run resumes from the one before."
            ) from error
        self._compare(trees.stored_layout(stored), trees.stored_layout(leaves), of_states=True)
        restored = [trees.revive(stored.get(name), x) for name, x in leaves.items()]
        return jax.tree.unflatten(jax.tree.structure(like), restored)

    def _read(self, step: int, like: Named) -> Named:
        """By today's names. An array goes straight to the devices of one `like` it."""
        found, how = self._contents(step), {}
        for name in found.keys():  # noqa: SIM118
            x = like.get(migrations.name_today(name))
            if isinstance(x, jax.Array) and is_spread(x) and x.shape == tuple(found[name].shape):
                how[name] = self._orbax.ArrayRestoreArgs(sharding=x.sharding)
            else:
                how[name] = self._orbax.RestoreArgs(restore_type=np.ndarray)
        # Inside an event loop, as in a notebook, Orbax would move to a thread without our
        # settings, and round float64 there. This one has them, and no event loop.
        restore = lambda how: self._manager.restore(step, args=how)
        with ThreadPoolExecutor(1) as pool:
            [stored] = threads.each(pool, restore, [self._orbax.args.PyTreeRestore(how, how)])
        return {migrations.name_today(name): x for name, x in stored.items()}

    def _contents(self, step: int) -> Any:
        """Orbax's record of each array, for which it opens them all."""
        folder = self._manager.directory / str(step) / "default"
        return self._orbax.PyTreeCheckpointHandler().metadata(folder)

    def _check_readable(self, step: int) -> None:
        try:
            self._contents(step)
        except Exception as error:
            raise OSError(
                f"The checkpoint {self._folder / str(step)} was written, but cannot be read back "
                f"({error}). Name another folder."
            ) from error

    def _open(self) -> Manager:
        """Orbax's manager. It tidies the folder, so it is opened only after every check."""
        if self._manager is None:
            options = self._orbax.CheckpointManagerOptions(
                preservation_policy=self._orbax.checkpoint_managers.LatestN(KEPT),
                cleanup_tmp_directories=True,
                enable_async_checkpointing=False,
            )
            folder = self._opened.enter_context(trees.plain_path(self._folder))
            self._manager = self._orbax.CheckpointManager(folder, options=options)
            self._opened.callback(self._manager.close)
        return self._manager

    def _read_manifest(self) -> dict[str, str] | None:
        """Check whose folder this is, and return its arrays' layout, or None for a new folder."""
        if not self._folder.exists():
            return None
        if not self._folder.is_dir():
            self.refuse("it is a file, not a folder")
        names = sorted(x.name for x in self._folder.iterdir() if not x.name.startswith("."))
        if not names:
            return None
        if MANIFEST not in names:
            self.refuse(f"it holds other files, such as {names[0]}, and no {MANIFEST}")
        try:
            manifest = json.loads((self._folder / MANIFEST).read_text("utf-8"))
            newer = manifest["format"] > FORMAT
            facts, arrays = ({} if newer else dict(manifest[k]) for k in ("identity", "arrays"))
        except (ValueError, KeyError, TypeError) as error:
            self.refuse(f"its {MANIFEST} is damaged ({error!r})")
        if newer:
            self.refuse(
                f"it has the newer format {manifest['format']}, and this release reads formats up "
                f"to {FORMAT}, so upgrade spidersqn-jax to resume it"
            )
        self.format = manifest["format"]
        self._check_identity(facts, manifest.get("traces", {}))
        return {migrations.name_today(name): layout for name, layout in arrays.items()}

    def _check_identity(self, facts: Json, traces: Json) -> None:
        ours, hint = self._identity.facts, ""
        if self.format == 1:
            ours = migrations.facts_of_format_1(self._identity, facts)
            hint = " (in format 1, another number of devices changes this too)"
        if self.format < 4:
            facts, ours = (migrations.comparable(self._identity, x) for x in (facts, ours))
        change = difference(facts, as_json(ours))
        if change is None and software() in traces:
            change = difference(traces[software()], as_json(self._identity.traces))
        if change:
            self.refuse(f"it is from a run with another model, method or data: {change}{hint}")

    def _write_manifest(self, arrays: dict[str, str]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        if jax.process_index() == 0:
            facts, traces = self._identity.facts, {software(): self._identity.traces}
            manifest = {"format": FORMAT, "identity": facts, "traces": traces, "arrays": arrays}
            draft = self._folder / f".{MANIFEST}"
            with draft.open("w", encoding="utf-8") as file:
                print(json.dumps(manifest, indent=1), file=file, flush=True)
                os.fsync(file.fileno())
            draft.replace(self._folder / MANIFEST)
        self._arrays, self._recorded = arrays, True

    def _check_layout(self, leaves: Named) -> None:
        """But for the states, whose layout is known only once they have been upgraded."""
        if self._arrays is not None:
            self._compare(self._arrays, trees.layout(leaves), of_states=False)

    def _compare(self, theirs: dict[str, str], ours: dict[str, str], of_states: bool) -> None:
        counts = lambda name: is_of_state(name) == of_states
        theirs, ours = ({k: x for k, x in both.items() if counts(k)} for both in (theirs, ours))
        optional = lambda arrays: {k: x for k, x in arrays.items() if may_lack(k)}
        if change := difference(optional(ours) | theirs, optional(theirs) | ours):
            self.refuse(f"it is from another model or method: {change}")

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"Cannot use the checkpoint folder {self._folder}: {reason}. Nothing in it was "
            "changed. To start afresh, name a new folder."
        )


def saved_fact(folder: str | os.PathLike[str], name: str, part: str = "identity") -> Json:
    """What the folder records of its run under `name`, or None. `Checkpoints` reports any fault."""
    try:
        return json.loads((Path(folder).expanduser() / MANIFEST).read_text("utf-8"))[part][name]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def saved_batch_size(folder: str | os.PathLike[str]) -> int | None:
    size = saved_fact(folder, "batch_size")
    return size if type(size) is int and size > 0 else None


def _named(tree: Tree) -> Named:
    return {k: x if hasattr(x, "dtype") else jnp.asarray(x) for k, x in trees.named(tree).items()}


def _storable(x: Leaf) -> Leaf:
    x = meshes.without_keys(x)
    return x if is_spread(x) else np.asarray(x)
