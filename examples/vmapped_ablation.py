"""An ablation as one compiled program, from features to word errors; and a setting by gradient.

python examples/vmapped_ablation.py AN4
"""

import sys
import warnings
from functools import partial
from tempfile import TemporaryDirectory

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnorm

warnings.simplefilter("ignore", jaxnorm.DataWarning)  # two seconds of speech make fMLLR back off
data, noise = sys.argv[1], {"noise": "white", "snr": 25}
sweep = {"seed": [0, 1], "seconds": [2, 6, 15, 60], "prior": [0, 100, 1000, 10000]}
stages = [{"do": "normalize", "method": "mvn"}, {"do": "deltas"}, {"do": "monophones"}]
system = {"name": "mono", "stages": stages, "adapt": [{"do": "fmllr", "steps": 1}]}
with TemporaryDirectory() as out:
    recipe = {"systems": [system], "conditions": [noise], "sweep": sweep}
    rows = jaxnorm.run_recipe(recipe, data=data, out=out)["rows"]
    load = partial(jaxnorm.load_trial, f"{out}/systems/mono.safetensors", data, condition=noise)
    trial = load()
    noisy = jnp.stack([load(seed=seed).features for seed in sweep["seed"]])
    training = load(part="train", speakers=6)


def adapted(trial, usable, prior):
    """Each speaker's features under fMLLR, from a first pass over the `usable` frames."""
    x = trial.front_end(usable)
    states = jaxnorm.recognize(trial.model, trial.decoding, x, trial.mask).states
    weights = usable * trial.frame_weights(states)
    accumulate = partial(jaxnorm.accumulate_fmllr, trial.model.density)
    stats = trial.sum_speakers(accumulate, x, states, weights)
    transforms = jax.vmap(partial(jaxnorm.estimate_fmllr, prior=prior))(stats).transform
    return transforms.take(trial.speakers).apply(x)


def errors(trial, features, seconds, prior):
    x = adapted(trial._replace(features=features), trial.first_seconds(seconds), prior)
    weights = {"lm_weight": trial.lm_weight, "word_penalty": trial.word_penalty}
    heard = jaxnorm.recognize(trial.model, trial.decoding, x, trial.mask, **weights)
    return jaxnorm.word_errors(trial.words, heard.words).sum()


ablation = jax.vmap(errors, (None, None, None, 0))  # over priors
ablation = jax.vmap(ablation, (None, None, 0, None))  # over seconds
ablation = jax.vmap(ablation, (None, 0, None, None))  # over seeds
grid = (jnp.array(sweep[key], float) for key in ("seconds", "prior"))
found = jax.jit(ablation)(trial, noisy, *grid)
print(f"errors in {(trial.words >= 0).sum()} words, by {', '.join(sweep)}:\n{found}")
# A recipe sums in another order, so in float32 a near tie of two words may fall the other way.
apart = np.abs(found.ravel() - np.array([row["errors"] for row in rows]))
print(f"the recipe's sweep gives the same in {np.sum(apart == 0)} of {apart.size} cases")
assert apart.max() <= 2 and np.mean(apart == 0) >= 0.75


def held_out_loss(log_prior, trial):
    """Minus the log-posterior of the transcripts, in speech that the transforms have not seen."""
    usable = trial.first_seconds(15.0)
    x, unseen = adapted(trial, usable, jnp.exp(log_prior)), trial.spelled & ~usable[:, 0]

    def objective(utterance):
        transcript, frames, mask = utterance
        scores, scale = trial.model.log_likelihoods(frames), 1 / trial.lm_weight
        return jaxnorm.mmi_objective(transcript, trial.decoding, scores, mask, scale=scale)

    objectives = jax.lax.map(jax.checkpoint(objective), (trial.transcripts, x, trial.mask))
    return -objectives.mean(where=unseen)


# Settings are chosen on training speakers, never on test speakers.
optimizer, log_prior, losses = optax.adam(1.0), jnp.log(10000.0), []
state, loss_and_slope = optimizer.init(log_prior), jax.jit(jax.value_and_grad(held_out_loss))
for _ in range(6):
    loss, slope = loss_and_slope(log_prior, training)
    print(f"prior {np.exp(log_prior):7.1f}: loss {loss:.3f}")
    update, state = optimizer.update(slope, state)
    log_prior, losses = log_prior + update, [*losses, loss]
assert losses[-1] < losses[0], "the gradient should lower the loss"
