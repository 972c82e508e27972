"""From a model whose functions take u or dt to one that needs only t."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfilter.backend.tracing import full_precision
from jaxfilter.core.covariates import ARGUMENTS, NOTHING, Covariates, further_parameters
from jaxfilter.core.layout import Layout
from jaxfilter.core.model import Model
from jaxfilter.core.pytree import cast, replace
from jaxfilter.core.types import TIME
from jaxfilter.dist.foreign import as_distribution
from jaxfilter.dist.joint import Joint
from jaxfilter.dist.univariate import Normal
from jaxfilter.models.driven import Driven, full
from jaxfilter.models.linear import LinearGaussian
from jaxfilter.models.non_gaussian import LinearNonGaussian
from jaxfilter.models.regimes.base import RegimeModel, read_transition
from jaxfilter.models.regimes.switching import Switching
from jaxfilter.models.sde import LinearSDE
from jaxfilter.models.state_space import StateSpace
from jaxfilter.models.transitions import Simulator, leading_examples, settled


@full_precision
def bound(model: Any, covariates: Covariates, dtype: Any) -> Any:
    if isinstance(model, RegimeModel):
        model, names = _with_parts(bound, model, covariates, dtype)
        if not callable(model.transition):
            return model
        matrices = (
            covariates.over_time(lambda **row: full("", model.transition(**row)), names)
            if names
            else model.transition()
        )
        regimes = len(model.parts) if isinstance(model, Switching) else None
        return replace(model, transition=read_transition(matrices, model.initial, regimes))
    if isinstance(model, LinearNonGaussian) and isinstance(model.linear, Driven):
        return _with_laws(model, bound(model.linear, covariates, dtype))
    if not isinstance(model, Model) or not (covariates.rows or isinstance(model, Driven)):
        return model
    model, wanted = _with_wants(model, covariates, dtype)
    if isinstance(model, Driven):
        return model.given(covariates)

    def supplied(function: Any, names: tuple[str, ...]) -> Any:
        def call(*arguments: Any) -> Any:
            row = jax.tree.map(jnp.asarray, covariates).at(arguments[-1])
            return function(*arguments, **{name: row[name] for name in names})

        return Partial(call)

    return _with_functions(
        model, {n: supplied(model.functions[n][0], x) for n, x in wanted.items()}
    )


def frozen(model: Any, covariates: Covariates, dtype: Any) -> Any:
    """Still a function of u and dt, but with all its numbers as leaves."""
    if isinstance(model, RegimeModel):
        model, names = _with_parts(frozen, model, covariates, dtype)
        if not names:
            return model
        return replace(
            model,
            transition=covariates.frozen(lambda **row: full("", model.transition(**row)), names),
        )
    if isinstance(model, LinearNonGaussian) and isinstance(model.linear, Driven):
        return replace(model, linear=frozen(model.linear, covariates, dtype))
    model, wanted = _with_wants(model, covariates, dtype)
    functions = {name: function for name, (function, _) in model.functions.items()}
    if isinstance(model, Driven):

        def of_array(name: str) -> Any:
            return covariates.frozen(lambda **row: full(name, functions[name](**row)), wanted[name])

        return replace(model, arrays=model.arrays | {name: of_array(name) for name in functions})
    if isinstance(model.initial, Joint):
        layout = settled(bound(model, covariates, dtype), dtype)[0]
        model = replace(model, initial=replace(model.initial, layout=layout))
    else:
        layout = Layout.of(jax.ShapeDtypeStruct(model.initial.shape, dtype))
    x, observe = layout.examples(dtype), functions["observation"]
    functions["observation"] = lambda *a, **row: cast(
        as_distribution("the result of observation", observe(*a, **row)), dtype
    )
    examples = {"transition": leading_examples(model, layout, dtype), "observation": (x,)}
    return _with_functions(
        model,
        {
            name: covariates.frozen(function, wanted[name], *examples.get(name, (x, x)), TIME)
            for name, function in functions.items()
        },
    )


def before_any_step(model: Any) -> Any:
    """A model with the same prior that needs neither u nor dt, for the start of a stream."""
    if isinstance(model, RegimeModel):
        if callable(model.transition) and model.initial is None:
            raise ValueError(
                "a stationary chain depends on u or dt here, so a stream needs initial"
            )
        A = (
            np.eye(model.regimes, dtype=model.dtype)
            if callable(model.transition)
            else model.transition
        )
        return replace(model, transition=A, parts=tuple(map(before_any_step, model.parts)))
    if isinstance(model, LinearNonGaussian) and isinstance(model.linear, Driven):
        return _with_laws(model, before_any_step(model.linear))
    if isinstance(model, Driven):
        plain = model.before_any_step()
        return plain.given(NOTHING) if isinstance(plain, Driven) else plain
    if not isinstance(model, StateSpace):
        return model
    needs = [n for n, pair in model.functions.items() if any(further_parameters(*pair).values())]
    stand_ins: dict[str, Any] = {
        "observation": lambda *_: Normal(),
        "transition_log_prob": lambda *_: 0.0,
    }
    is_simulated = isinstance(model.transition, Simulator)
    stand_ins["transition"] = lambda *x: jax.tree.map(lambda x: 1.0 * x, x[is_simulated])
    if model.transition_noise is None and not is_simulated:
        stand_ins["transition"] = lambda x, t: jax.tree.map(Normal, x)
    return _with_functions(model, {name: Partial(stand_ins[name]) for name in needs})


def _with_wants(model: Any, covariates: Covariates, dtype: Any) -> tuple[Any, dict[str, Any]]:
    """A model that has functions, and what each of them takes. All that is given must be used."""
    model, wanted, used = _wants(model, covariates, dtype)
    _refuse_unused(covariates, used)
    return model, wanted


def _wants(model: Any, covariates: Covariates, dtype: Any) -> tuple[Any, dict[str, Any], set[str]]:
    if not isinstance(model, Driven | StateSpace | LinearGaussian | LinearNonGaussian):
        model = model.as_state_space(dtype)
    functions = getattr(getattr(model, "linear", model), "functions", {})
    wanted = {name: covariates.wanted_by(name, *pair) for name, pair in functions.items()}
    used = {key for keys in wanted.values() for key in keys}
    return model, wanted, used | ({"dt"} if isinstance(model, LinearSDE) else set())


def _refuse_unused(covariates: Covariates, used: set[str]) -> None:
    for key in covariates.rows.keys() - used:
        raise TypeError(
            f"{ARGUMENTS[key]} is given, but no function of the model has a further parameter "
            f"named {key}"
        )


def _with_parts(
    change: Callable[..., Any], model: RegimeModel, covariates: Covariates, dtype: Any
) -> tuple[Any, tuple[str, ...]]:
    """Each part is changed with just what it takes. Also gives what the transition takes."""
    names = (
        covariates.wanted_by("transition", model.transition, 0)
        if callable(model.transition)
        else ()
    )
    parts, used = [], set(names)
    for part in model.parts:
        own = _wants(part, covariates, dtype)[2] if covariates.rows else set()
        rows = {key: x for key, x in covariates.rows.items() if key in own}
        is_plain = not rows and not isinstance(part, Driven)
        part = part.specialised(dtype) if is_plain and isinstance(part, StateSpace) else part
        parts.append(part if is_plain else change(part, replace(covariates, rows=rows), dtype))
        used |= own
    _refuse_unused(covariates, used)
    return replace(model, parts=tuple(parts)), names


def _with_functions(model: StateSpace, functions: dict[str, Any]) -> StateSpace:
    if isinstance(model.transition, Simulator) and "transition" in functions:
        functions = functions | {"transition": Simulator(functions["transition"])}
    return replace(model, **functions)


def _with_laws(model: LinearNonGaussian, linear: LinearGaussian) -> LinearNonGaussian:
    laws = {name: getattr(model, name) for name in ("transition_noise", "observation_noise")}
    return LinearNonGaussian(linear, **laws)
