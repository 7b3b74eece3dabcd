"""`load_state`: what a user has saved in a loop of their own, with any release."""

import json
import os
import pickle
from pathlib import Path

import jax
import numpy as np

from spidersqn_jax.checkpoints import migrations, trees
from spidersqn_jax.checkpoints.trees import Named
from spidersqn_jax.extras import require
from spidersqn_jax.transforms.vectors import Tree

# Orbax's list of a tree's leaves. Nothing else in its folder, or in its API, keeps their order.
INDEX = "_METADATA"


def load_state(path: str | os.PathLike[str], like: Tree = None) -> Tree:
    """Open an optimizer's state or a `Result` that was saved with this release or an earlier one.

    The run then goes on from it as it would have. As with `pickle.load`, a pickle can run any
    code, so open only those that you trust.

    Args:
        path: A folder into which Orbax has saved a tree that holds our states, or a file of
            `pickle`'s with a `Result`, a state, or anything that holds one. A folder needs the
            `checkpoint` extra.
        like: That tree as it is today, such as `{"params": params, "state": opt.init(params)}`.
            Its arrays may be abstract, and the result takes their sharding. A pickle needs none.

    Raises:
        ValueError: If what was saved cannot be read, or is not like `like`.

    Examples:
        >>> import pathlib, pickle, tempfile
        >>> state = sq.spider_sqn(0.1, refresh_period=10).init(jnp.zeros(3))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "state.pickle")
        ...     _ = path.write_bytes(pickle.dumps(state))
        ...     print(sq.diagnose(sq.load_state(path)))
        Refreshes: 0.
        Curvature pairs: 0 offered, 0 skipped, 0 damped.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be that of a folder or a file, but got {path!r}.")
    path = Path(path).expanduser().resolve()
    if not path.is_dir():
        found = _unpickled(path)
        return found if like is None else _in_form(trees.named(found), like, path)
    if like is None:
        raise TypeError(
            "A folder of Orbax's holds only arrays. Give the tree that was saved, as it is today: "
            'load_state(path, like={"params": params, "state": opt.init(params)}).'
        )
    return _in_form(_restored(trees.local_folder(path)), like, path)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Tree:
        return migrations.for_pickle(module, name, super().find_class)


def _unpickled(path: Path) -> Tree:
    with path.open("rb") as file:
        try:
            return _Unpickler(file).load()
        except Exception as error:  # what is no pickle can raise any kind
            raise ValueError(f"{path} cannot be read as a pickle ({error!r}).") from error


def _restored(path: Path) -> Named:
    """In the order of the tree that was saved."""
    # A `CheckpointManager` puts the tree into a folder within that of its step.
    folder = next((x for x in (path, path / "default") if (x / INDEX).is_file()), None)
    if folder is None:
        raise ValueError(
            f"{path} is no folder into which Orbax has saved a tree: it lacks {INDEX}. Of a "
            "CheckpointManager's folder, name one step. To resume a checkpoint of minimize, pass "
            "it as checkpoint= again."
        )
    orbax = require("orbax.checkpoint", "checkpoint")
    try:
        entries = json.loads((folder / INDEX).read_text("utf-8"))["tree_metadata"].values()
        order = [trees.name(key["key"] for key in x["key_metadata"]) for x in entries]
        with trees.plain_path(folder) as plain, orbax.PyTreeCheckpointer() as reader:
            shapes = reader.metadata(plain).item_metadata.tree
            on_host = lambda x: orbax.RestoreArgs(
                restore_type=np.ndarray if hasattr(x, "shape") and x.shape is not None else None
            )
            how = orbax.args.PyTreeRestore(shapes, jax.tree.map(on_host, shapes))
            found = trees.named(reader.restore(plain, args=how))
    except Exception as error:  # Orbax and TensorStore raise many kinds, Exception included
        raise ValueError(f"{folder} cannot be read ({error}).") from error
    return {name: found[name] for name in order if name in found}


def _in_form(stored: Named, like: Tree, path: Path) -> Tree:
    wanted = trees.named(like)
    stored = migrations.upgraded(stored, wanted)
    arrays = {name for name, x in wanted.items() if hasattr(x, "dtype")}
    theirs, ours = (
        dict.fromkeys(leaves.keys() - arrays, "present")
        | trees.stored_layout({k: _array(x) for k, x in leaves.items() if k in arrays})
        for leaves in (stored, wanted)
    )
    for name in ours | theirs:
        if (there := theirs.get(name, "absent")) != (here := ours.get(name, "absent")):
            raise ValueError(
                f"{path} holds another tree than like: {name} is {there} there, but {here} in "
                "like. Build like with the params and the optimizer of the run that was saved."
            )
    leaves = [
        trees.revive(stored.get(k), x) if k in arrays else _plain(stored[k])
        for k, x in wanted.items()
    ]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _array(x: Tree) -> Tree:
    return x if hasattr(x, "dtype") else np.asarray(x)


def _plain(x: Tree) -> Tree:
    """Where `like` has a Python number or a string."""
    return x.item() if isinstance(x, np.ndarray | np.generic) and not x.ndim else x
