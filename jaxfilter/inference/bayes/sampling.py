"""`jf.posterior`, and the compiled program that it runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxfilter.backend.derivatives import without_derivative
from jaxfilter.backend.programs import compiled
from jaxfilter.backend.staging import Staged
from jaxfilter.backend.tracing import full_precision, is_traced
from jaxfilter.core import checks
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import replace
from jaxfilter.core.sequences import Sequences
from jaxfilter.core.status import (
    ConvergenceWarning,
    Status,
    first_among,
    first_failure,
    has_result,
    raise_on_failure,
    warn,
)
from jaxfilter.families.additive import as_family
from jaxfilter.families.constraints import Bounded
from jaxfilter.families.family import Family, Params
from jaxfilter.inference.bayes import convergence, priors, samplers
from jaxfilter.inference.bayes.posterior import Posterior, doubts
from jaxfilter.inference.estimators import is_random
from jaxfilter.inference.guesses import begin
from jaxfilter.inference.likelihood import Likelihood
from jaxfilter.inference.request import read_request
from jaxfilter.inference.space import Space
from jaxfilter.inference.ticks import Ticket, listening

MOST_NUMBERS = 10**9
# In free numbers. Chains that start apart can show that they have not met.
_SCATTER = 0.25
_CHECKED_DRAWS = 32


@full_precision
def posterior(
    model: Family | Callable[[Any], Model],
    y: Any,
    method: Method | None = None,
    *,
    prior: Any,
    start: Any = None,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    key: PRNGKeyArray,
    inputs: Any = None,
    times: ArrayLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Posterior:
    """Draw parameters given `y`: by NUTS, or if `method` draws, by particle Metropolis-Hastings.

    Args:
        model, y, method, inputs, times, progress: As for `jf.fit`.
        prior: For each free parameter, a distribution, or a function that gives its log density.
            Or one function of all the parameters. Each is cut off at the constraints of `start`.
        start: As for `jf.fit`. Chains begin near it. By default it is a family's own, or for a
            function the priors' medians.
        draws: How many to keep from each chain.
        warmup: How many before those, to tune the sampler: by default 500 for NUTS, and else 1000.
        chains: How many run side by side.
        key: A JAX random key.

    Returns:
        The `samples`, each (chains, draws, ...), with their `r_hat`, `ess` and `warnings`.

    Example:
        >>> y = np.random.default_rng(0).normal(size=40).cumsum()
        >>> prior = dict.fromkeys(["trend_var", "noise_var"], jf.dist.Gamma(2.0, 2.0))
        >>> sizes, key = {"draws": 300, "warmup": 200}, jax.random.key(0)
        >>> found = jf.posterior(jf.Structural(), y, prior=prior, key=key, **sizes)
        >>> found.samples["trend_var"].shape
        (4, 300)
    """
    key, model = checks.random_key(key, "posterior"), as_family(model)
    start = start if isinstance(model, Family) else priors.with_starts_from(prior, start)
    request = read_request(model, y, method, start, key, inputs, times)
    likelihood, parameters, starts, template, _, method, _, labels = request
    if not (size := Space(parameters).size):
        raise ValueError("every parameter is fixed, so there is nothing to draw")
    usual = 1000 if is_random(method) else 500
    sizes = (
        checks.whole_number("chains", chains),
        checks.whole_number("warmup", usual if warmup is None else warmup, least=20),
        checks.whole_number("draws", draws, least=8),
    )
    if (numbers := sizes[0] * sum(sizes[1:]) * size) > MOST_NUMBERS:
        raise ValueError(
            f"the chains would hold {numbers:,} numbers, and the limit is {MOST_NUMBERS:,}"
        )
    density = priors.log_prior(prior, parameters, template)
    space = Space(priors.within_support(parameters, prior))
    with listening(progress, sum(sizes[1:]), (likelihood, parameters, key)) as ticket:
        found = _run(sizes, likelihood, density, space, starts, method, key, ticket)
    lengths = y.lengths if isinstance(y, Sequences) else ()
    found = replace(
        found, names=tuple(parameters), template=template, lengths=lengths, labels=labels
    )
    if not is_traced(found):
        if not has_result(found.status):
            raise_on_failure(found.status)
        for text in found.warnings:
            warn(text, ConvergenceWarning)
    return found


@compiled(settings=1)
def _run(
    sizes: tuple[int, int, int],
    likelihood: Likelihood,
    prior: Staged,
    given: Space,
    chosen: list[Params],
    method: Method,
    key: PRNGKeyArray,
    ticket: Ticket,
) -> Posterior:
    likelihood, prior, given, chosen = without_derivative(
        (likelihood, prior, given, chosen), "the draws of jf.posterior have no derivative"
    )
    (chains, warmup, draws), dtype = sizes, likelihood.y.dtype
    scattering, sampling, checking = jax.random.split(key, 3)
    space, starts, _ = begin(likelihood, given, chosen)
    # The priors' bounds hold, whatever a family's guesses say of units.
    bounds = {n: p for n, p in given.parameters.items() if type(p) is Bounded}
    space, centre = priors.for_chains(
        Space(space.parameters | bounds), {n: x[0] for n, x in starts.items()}
    )
    shortcut = likelihood.shortcut(method)

    def log_density(x: Array, key: PRNGKeyArray) -> Array:
        params = space.constrain(own := x.astype(dtype))
        value = likelihood.score(shortcut, params, method, key)[0]
        value += prior(params) + priors.log_jacobian(space, own)
        return jnp.where(jnp.isnan(value), -jnp.inf, value).astype(x.dtype)

    scatter = _SCATTER * jax.random.uniform(scattering, (chains, space.size), dtype, -1)
    is_possible = jax.vmap(lambda x: jnp.isfinite(prior(space.constrain(x))))(centre + scatter)
    sampler = samplers.metropolis if is_random(method) else samplers.nuts
    found = sampler(
        log_density, centre + scatter * is_possible[:, None], warmup, draws, sampling, ticket
    )

    # A method that draws is repeated at the centre, to measure its noise.
    flat = found.x.reshape(-1, space.size)
    points = flat[np.linspace(0, len(flat) - 1, _CHECKED_DRAWS).astype(int)]
    points = 0 * points + jnp.median(flat, 0) if is_random(method) else points
    keys = jax.random.split(checking, len(points))
    values, statuses = lax.map(
        lambda own: likelihood.by_filter(space.constrain(own[0]), method, own[1]), (points, keys)
    )
    failure = first_failure(
        (jnp.isinf(likelihood.y).any(), Status.INVALID_DATA),
        (~jnp.isfinite(found.log_density).all(), Status.INVALID_START),
        (True, first_among(statuses)),
    )
    spoilt = jnp.where(has_result(failure), 0, jnp.nan)
    samples = jax.tree.map(lambda x: x + spoilt, jax.vmap(jax.vmap(space.constrain))(found.x))
    free = {name: samples[name] for name in space.free}
    unravel = ravel_pytree(jax.tree.map(lambda x: x[0, 0], free))[1]
    entries = jnp.concatenate([x.reshape(chains, draws, -1) for x in free.values()], -1)
    r_hat, ess = (
        unravel(jax.vmap(f, 2)(entries).astype(dtype))
        for f in (convergence.r_hat, convergence.effective_size)
    )
    noise = values.std(ddof=1) if is_random(method) else None
    result = Posterior(samples, r_hat, ess, *found[1:], noise, failure, likelihood, method)
    is_doubtful = jnp.array(list(doubts(result).values())).any()
    return replace(
        result,
        status=first_failure((failure != Status.OK, failure), (is_doubtful, Status.NOT_MIXED)),
    )
