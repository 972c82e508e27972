"""What the methods that take any model share."""

from typing import Any, ClassVar

import jax

from jaxfilter.core.method import Method
from jaxfilter.models.state_space import StateSpace


class GeneralMethod(Method):
    """A method that sees every model as a `StateSpace`."""

    _takes_diffuse: ClassVar[bool] = False

    def prepare(self, model: Any, dtype: Any) -> Any:
        return model._as_state_space(dtype)

    def _check(self, model: Any, streaming: bool = False) -> None:
        if model._diffuse_states and not self._takes_diffuse:
            raise ValueError(
                f"jf.{type(self).__name__} needs a proper prior, but some states are diffuse; "
                "give it an initial_cov, or use jf.Kalman, jf.RaoBlackwell or jf.Grid"
            )


def outline(model: Any, dtype: Any) -> StateSpace:
    """The general form of `model`, with shapes in place of arrays."""
    return jax.eval_shape(lambda model: model._as_state_space(dtype), model)
