"""What the methods that take any model share."""

from typing import Any, ClassVar

from jaxfilter.core.method import Method
from jaxfilter.core.model import PROPER_PRIOR, general_form


class GeneralMethod(Method):
    """A method that sees every model as a `StateSpace`."""

    _takes_diffuse: ClassVar[bool] = False
    _takes_integers: ClassVar[bool] = False

    def prepare(self, model: Any, dtype: Any) -> Any:
        return general_form(model, dtype)

    def check(self, model: Any, streaming: bool) -> None:
        if not self._takes_integers:
            refuse_integers(self, model)
        if model.diffuse_states and not self._takes_diffuse:
            raise ValueError(f"jf.{type(self).__name__} {PROPER_PRIOR}")


def refuse_integers(method: Method, model: Any) -> None:
    layout = getattr(model, "layout", None)
    if layout and any(kind is not None for kind in layout.whole):
        raise ValueError(
            f"jf.{type(method).__name__} moves a state by fractions, but this one holds integers; "
            "use jf.Particle, or start it from floats"
        )
