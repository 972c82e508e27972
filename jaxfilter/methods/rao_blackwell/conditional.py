"""Given its latent numbers the model is Gaussian, and the Kalman method is exact."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter.core import loops
from jaxfilter.core.diagonal import Diagonal
from jaxfilter.core.linalg import root
from jaxfilter.core.loops import PerStep, over_time
from jaxfilter.core.pytree import replace
from jaxfilter.gaussian.parallel import at_every_step
from jaxfilter.gaussian.system import System, as_covariance
from jaxfilter.methods.rao_blackwell import mixing


class Conditional(NamedTuple):
    system: System  # with a `Diagonal` of squared scales for Q and for R
    laws: Any  # those of the state's noises, then of the series'

    @classmethod
    def of(cls, system: System, laws: Any) -> "Conditional":
        Q, R = (over_time(lambda x: as_covariance(x, True), cov) for cov in (system.Q, system.R))
        return cls(replace(system, Q=Q, R=R), laws)

    def given(self, latent: Float[Array, " k+n"]) -> tuple[System, Float[Array, ""]]:
        """The system of one time step, and the log probability of its latent numbers."""
        each = [mixing.given(law, latent[at]) for at, law in enumerate(self.laws)]
        mean, variance, log_prob = map(jnp.stack, zip(*each, strict=True))
        system, noises = self.system, len(self.system.Q)
        squares = jnp.concatenate([system.Q.values, system.R.values])
        (q, r), (c, d) = (
            jnp.split(x, [noises]) for x in (squares * variance, root(squares) * mean)
        )
        c = c if system.G is None else system.G @ c
        c, d = c if system.c is None else c + system.c, d if system.d is None else d + system.d
        return replace(system, Q=Diagonal(q), R=Diagonal(r), c=c, d=d), log_prob.sum()

    def along(self, path: Float[Array, "T k+n"]) -> tuple[System, Float[Array, ""]]:
        """The same for all time steps."""

        def changed(latent: Array, now: Conditional) -> Any:
            system, log_prob = now.given(latent)
            return {name: PerStep(getattr(system, name)) for name in "QRcd"}, log_prob

        arrays, log_probs = at_every_step(changed, self, len(path), path)
        return replace(loops.window(self.system, 0, len(path)), **arrays), log_probs.sum()
