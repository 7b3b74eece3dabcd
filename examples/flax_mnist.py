"""Train a Flax network on MNIST with our methods, behind Optax's clipping and weight decay.

    python examples/flax_mnist.py mnist.npz

The file is Keras's, with the keys x_train, y_train, x_test and y_test.
"""

import argparse
import json

import flax.linen as nn
import jax
import numpy as np
import optax
from flax.training.train_state import TrainState

import spidersqn_jax as sq

BATCH = 256
METHODS = {
    "spider_sqn": sq.spider_sqn(0.1, refresh_period=100),
    "spider_sqn_m": sq.spider_sqn_m(0.1, refresh_period=100),
    "spider_sqn_mer": sq.spider_sqn_mer(0.1, refresh_period=100),
    "spider_sqn_med": sq.spider_sqn_med(0.1, refresh_period=100),
    "auto_spider_sqn": sq.auto_spider_sqn(),
}
MODEL = nn.Sequential([nn.Dense(64), nn.tanh, nn.Dense(10)])


def loss(params, batch):
    logits = MODEL.apply(params, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


@jax.jit
def step(state, rows, data):
    batch = jax.tree.map(lambda x: x[rows], data)
    grads, extra = sq.prepare_step(loss, state.params, batch, data)
    updates, opt_state = state.tx.update(grads, state.opt_state, state.params, **extra)
    params = optax.apply_updates(state.params, updates)
    return state.replace(step=state.step + 1, params=params, opt_state=opt_state)


def train(method, data, steps):
    matrices = lambda params: jax.tree.map(lambda x: x.ndim > 1, params)
    tx = optax.chain(
        optax.clip_by_global_norm(1.0), optax.add_decayed_weights(1e-4, matrices), method
    )
    params = MODEL.init(jax.random.key(0), data[0][:1])
    state = TrainState.create(apply_fn=MODEL.apply, params=params, tx=tx)
    for rows in np.random.default_rng(0).integers(len(data[1]), size=(steps, BATCH)):
        state = step(state, rows, data)
    return sq.eval_params(state.opt_state, state.params), state.opt_state


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("file")
    parser.add_argument("--steps", type=int, default=2000)
    options = parser.parse_args()
    with np.load(options.file) as file:
        data, test = (
            jax.device_put(
                (file[f"x_{x}"].reshape(-1, 784) / np.float32(255), np.int32(file[f"y_{x}"]))
            )
            for x in ("train", "test")
        )
    for name, method in METHODS.items():
        params, state = train(method, data, options.steps)
        accuracy = np.mean(MODEL.apply(params, test[0]).argmax(1) == test[1])
        warnings = [line for line in sq.diagnose(state).splitlines() if "Warning" in line]
        print(
            json.dumps(
                {"method": name, "accuracy": round(float(accuracy), 4), "warnings": warnings}
            )
        )


if __name__ == "__main__":
    main()
