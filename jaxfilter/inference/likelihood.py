"""The log-likelihood of one sequence or of many, as a function of named parameters."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter import runs
from jaxfilter.arguments import specialised
from jaxfilter.backend.branches import either
from jaxfilter.backend.derivatives import only_derivative
from jaxfilter.backend.staging import Staged
from jaxfilter.core.covariates import Covariates
from jaxfilter.core.method import Method
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import Module, replace, static
from jaxfilter.core.sequences import over_sequences
from jaxfilter.core.status import first_among, first_failure
from jaxfilter.core.types import Data, Key
from jaxfilter.families.family import Expectation, Family, Params, Shortcut, has_em
from jaxfilter.markov import recursions
from jaxfilter.markov.algebra import LOGS
from jaxfilter.methods.kalman import is_plain
from jaxfilter.methods.regimes.forward_backward import ForwardBackward, arrays_of
from jaxfilter.models.binding import bound

# With more states, sequences gain more by sharing their covariances than that costs to compile.
_FEW_STATES = 4

Scored = tuple[Float[Array, ""], Int[Array, ""]]  # a log-likelihood and its status


class Likelihood(Module):
    source: Family | Staged
    y: Float[Array, "*N T n"]
    covariates: Covariates
    gaps: int | None = static(default=None)  # as for `Family.shortcut`

    @property
    def family(self) -> Family | None:
        return self.source if isinstance(self.source, Family) else None

    @property
    def is_pooled(self) -> bool:
        return self.y.ndim == 3

    @property
    def sequences(self) -> int:
        return len(self.y) if self.is_pooled else 1

    def part(self, chosen: Int[Array, "*B"]) -> Self:
        """One of the sequences, or a batch of them."""
        y, covariates = jax.tree.map(lambda x: jnp.asarray(x)[chosen], (self.y, self.covariates))
        return replace(self, y=y, covariates=covariates)

    def longest(self) -> Self:
        """The sequence with the most values, among those that are not constant."""
        if not self.is_pooled:
            return self
        varies = (jnp.nanmax(self.y, 1) > jnp.nanmin(self.y, 1)).all(1)
        return self.part(jnp.argmax((~jnp.isnan(self.y)).sum((1, 2)) * varies))

    def unbound(self, params: Params) -> Model:
        return self.source.build(params) if isinstance(self.source, Family) else self.source(params)

    def model(self, params: Params) -> Model:
        """With the inputs and times of the first sequence."""
        one = self.part(jnp.int32(0)) if self.is_pooled else self
        return bound(self.unbound(params), one.covariates, self.y.dtype)

    def each(self, function: Callable[[Model, Data, Key], Any], params: Params, key: Key) -> Any:
        """`function` of each sequence, along a first axis if they are pooled."""
        model = self.unbound(params)

        def one(y: Data, covariates: Covariates, key: Key) -> Any:
            return function(specialised(bound(model, covariates, y.dtype), y.dtype), y, key)

        if self.is_pooled:
            return over_sequences(one, self.y, self.covariates, key)
        return one(self.y, self.covariates, key)

    def by_filter(self, params: Params, method: Method, key: Key) -> Scored:
        def one(model: Model, y: Data, key: Key) -> Scored:
            shares = self.is_pooled and model.state_size > _FEW_STATES
            return runs.scored(model, y, method, key, shares)

        values, statuses = self.each(one, params, key)
        return values.sum(), first_among(statuses)

    def expectation(self, params: Params, method: Method | None = None) -> Expectation:
        if isinstance(method, ForwardBackward):
            return self._of_regimes(params, method)
        assert self.family is not None
        y, inputs = self.y, self.covariates.rows.get("u")
        both = (y, inputs) if self.is_pooled else jax.tree.map(lambda x: x[None], (y, inputs))
        return self.family.expectation(params, *both)

    def shortcut(self, method: Method) -> Shortcut | None:
        if self.family is None or not is_plain(method):
            return None
        if has_em(self.family):
            return Shortcut(True, self._by_fishers_identity)
        return None if self.is_pooled else self.family.shortcut(self.y, self.gaps)

    def score(self, shortcut: Shortcut | None, params: Params, method: Method, key: Key) -> Scored:
        """With a `shortcut`, it has a first derivative in `params`, and no other."""
        if shortcut is None:
            return self.by_filter(params, method, key)

        def in_general(params: Params) -> Array:
            return self.by_filter(params, method, key)[0]

        return either(
            shortcut.applies, shortcut.log_likelihood, in_general, params
        ), first_failure()

    def _of_regimes(self, params: Params, method: ForwardBackward) -> Expectation:
        def counts(model: Any, y: Data, _: Key) -> Any:
            value, slopes, histories = method.run(recursions.score, model, y)
            return value, (jax.tree.map(jnp.multiply, slopes, arrays_of(model, y)[0]), histories)

        def logs(model: Any, y: Data, _: Key) -> Any:
            chain, densities = arrays_of(model, y)
            return jax.tree.map(LOGS.of, chain), LOGS.of_log(densities)

        def complete(new: Params) -> Array:
            terms = jax.tree.map(
                lambda w, x: jnp.where(w > 0, w * x, 0).sum(), weights, self.each(logs, new, None)
            )
            return jnp.array(jax.tree.leaves(terms)).sum()

        values, weights = self.each(counts, params, None)
        return Expectation(values.sum(), complete)

    def _by_fishers_identity(self, params: Params) -> Float[Array, ""]:
        """The score is the gradient of the expected complete-data log-likelihood."""
        found = self.expectation(lax.stop_gradient(params))
        return found.log_likelihood + only_derivative(found.complete(params))
