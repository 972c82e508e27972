"""Names for the shapes that every layer passes around."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

Data = Float[Array, "T n"]  # NaN marks a missing entry
Observation = Float[Array, " n"]
State = Float[Array, " d"]
Time = Int[Array, ""]
Key = PRNGKeyArray | None
Belief = Any  # whatever pytree a method carries from one time step to the next
TIME = jax.ShapeDtypeStruct((), jnp.int32)  # stands for t in a trace
