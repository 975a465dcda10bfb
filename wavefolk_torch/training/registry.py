"""The built-in models by name, and any model as plain data and back.

That plain data is a *recipe*: the ``_target_`` to import, and the arguments to call it with. A
file of ``conf/model/`` is one, and checkpoints and ``metrics.json`` keep one.
"""

import inspect
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pkgutil import resolve_name
from typing import Any

from torch import nn

from wavefolk_torch.errors import CheckpointError, SettingError, first_line
from wavefolk_torch.matching.alignment.fixed import AlignmentModel
from wavefolk_torch.matching.alignment.learned import LearnedModel
from wavefolk_torch.matching.embedding.model import EmbeddingModel, build_part, targets_in
from wavefolk_torch.matching.passages.model import PassagesModel
from wavefolk_torch.matching.trainable import seeded
from wavefolk_torch.model import Model
from wavefolk_torch.ops.devices import CPU
from wavefolk_torch.paper.models import MultiscaleModel, PaperModel

_NAMES: dict[type, str] = {
    PaperModel: "paper",
    MultiscaleModel: "multiscale",
    AlignmentModel: "alignment",
    LearnedModel: "learned",
    PassagesModel: "passages",
    EmbeddingModel: "embedding",
}
BUILT_IN = {f"wavefolk_torch.{kind.__name__}": kind for kind in _NAMES}
_OUR_PARTS = {
    f"wavefolk_torch.{name}"
    for name in ("ConvEncoder", "GRUEncoder", "ContrastiveLoss", "Variation")
}
_PART_NAMES = ("encoder", "loss", "augmentation")  # of an EmbeddingModel


def model_name(model: Model) -> str:
    """Return the name that all outputs call a model by.

    That is a built-in model's name as ``model=`` takes it, or else the name of its class. An
    ``EmbeddingModel`` goes by the class of its network, unless that is the default one.
    """
    if type(model) is EmbeddingModel:
        encoder = model.encoder
        if isinstance(encoder, Mapping):
            network = str(encoder["_target_"]).rpartition(".")[2]
        else:
            network = getattr(encoder, "__name__", type(encoder).__name__)
        if network != "ConvEncoder":
            return network
    return _NAMES.get(type(model), type(model).__name__)


def build_model(recipe: Mapping[str, Any]) -> Model:
    """Create the model. This imports and calls its ``_target_``, so the recipe must be trusted."""
    settings = dict(recipe)
    target = settings.pop("_target_")
    try:
        factory = BUILT_IN.get(target) or resolve_name(target)
        inspect.signature(factory).bind(**settings)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise SettingError(f"model {target}: {first_line(error)}") from None
    return require_model(factory(**settings))


@cache
def default_settings() -> dict[str, Any]:
    """Return each setting that any built-in model takes, with its default."""
    signatures = [inspect.signature(kind) for kind in _NAMES]
    return {name: one.default for each in signatures for name, one in each.parameters.items()}


def built_in_target(name: str | None) -> str | None:
    """Return the ``_target_`` of the built-in model that ``model=`` calls so, if there is one."""
    return next((target for target, kind in BUILT_IN.items() if _NAMES[kind] == name), None)


def settings_not_taken(recipe: Mapping[str, Any]) -> list[str]:
    """List the keys of a trusted recipe that its ``_target_`` has no argument for."""
    target = str(recipe.get("_target_"))
    try:
        taken = inspect.signature(BUILT_IN.get(target) or resolve_name(target)).parameters
    except (ImportError, AttributeError, ValueError, TypeError):
        return []  # build_model says what is wrong with it
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return []
    return [name for name in recipe if name != "_target_" and name not in taken]


def stored_model(recipe: Mapping[str, Any], trust: Collection[str]) -> Model:
    """Build a checkpoint's model. Code of others is imported only if ``trust`` names it."""

    def require_trust(targets: list[str]) -> None:
        if lacking := [target for target in targets if target not in trust]:
            flags = " ".join(f"--trust {target}" for target in lacking)
            raise CheckpointError(
                f"it needs the code of {' and '.join(lacking)}; if you trust that, pass {flags}"
            )

    def foreign(part: object) -> list[str]:
        return [target for target in dict.fromkeys(targets_in(part)) if target not in _OUR_PARTS]

    if recipe["_target_"] not in BUILT_IN:
        require_trust([recipe["_target_"]])
    model = build_model(recipe)
    if isinstance(model, EmbeddingModel):  # which has imported none of its parts yet
        require_trust(foreign(model.encoder))
        for_training = [*foreign(model.loss), *foreign(model.augmentation)]
        model.untrusted = [target for target in for_training if target not in trust]
    return model


def require_model(model: object) -> Model:
    """Return the object if it is a model, or raise a ``SettingError`` that says what it lacks."""
    if isinstance(model, Model) and not isinstance(model, type):
        return model
    if isinstance(model, nn.Module):
        raise SettingError(
            f"{type(model).__name__} is a network, without the methods fit and score: use it as "
            "model=embedding model.encoder._target_=..., or as EmbeddingModel(encoder=...)"
        )
    raise SettingError(f"model {model!r}: expected an object with the methods fit and score")


def recipe_of(model: Model) -> dict[str, Any]:
    """Describe a model by its class and its arguments, read from attributes of those names."""
    kind = type(model)
    recipe: dict[str, Any] = {"_target_": _target_of(kind)}
    for name in _parameters(kind):
        is_part = isinstance(model, EmbeddingModel) and name in _PART_NAMES
        try:
            value = getattr(model, name)
            recipe[name] = _recipe_of_part(name, value) if is_part else _plain(value)
        except (AttributeError, TypeError):
            raise SettingError(
                f"model {kind.__name__} cannot be saved: it must keep its argument {name} in an "
                "attribute of that name, as numbers, text, or lists or dicts of them"
            ) from None
    return recipe


def _target_of(code: Any) -> str:
    """Return the name under which a class or a function is imported."""
    public = f"wavefolk_torch.{code.__qualname__}"
    is_public = code.__module__.startswith("wavefolk_torch.") and public in {*BUILT_IN, *_OUR_PARTS}
    return public if is_public else f"{code.__module__}.{code.__qualname__}"


@cache
def _parameters(kind: type) -> list[str]:
    """List the names of a class's arguments."""
    return [
        name
        for name, parameter in inspect.signature(kind).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]


def _recipe_of_part(name: str, part: Any) -> Any:
    """Describe the encoder, the loss or the augmentation of an ``EmbeddingModel``."""
    if not callable(part):
        return _plain(part)
    if isinstance(part, type) or inspect.isfunction(part):
        return {"_target_": _target_of(part)}
    kind: type = type(part)
    recipe = {"_target_": _target_of(kind)}
    for argument in _parameters(kind):
        with suppress(AttributeError, TypeError):
            recipe[argument] = _plain(getattr(part, argument))
    # An argument that it did not keep may have had its default. Making it again tells.
    with suppress(SettingError), seeded(0), CPU:
        if _outline(build_part(name, recipe)) == _outline(part):
            return recipe
    raise SettingError(
        f"{name} {type(part).__name__} cannot be saved: its class must be at the top of a module "
        "and keep each argument in an attribute of that name. Or give it as a recipe, such as "
        f'{name}={{"_target_": "my_net.MyNet", "width": 32}}'
    )


def _outline(part: object) -> list[object]:
    """List all that tells two instances of a class apart, but the values of their weights."""
    modules = list(part.modules()) if isinstance(part, nn.Module) else [part]
    outline: list[object] = [repr(part)] if isinstance(part, nn.Module) else []
    for module in modules:
        for name, value in getattr(module, "__dict__", {}).items():
            if name != "training" and not name.startswith("_"):
                with suppress(TypeError):
                    outline.append((name, _plain(value)))
    if isinstance(part, nn.Module):
        outline += [p.shape for p in part.parameters() if not nn.parameter.is_lazy(p)]
    return outline


def _plain(value: Any) -> Any:
    """Turn a value into numbers, text, lists and dicts, or raise ``TypeError``."""
    if hasattr(value, "tolist"):  # NumPy's and torch's numbers
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence):
        return [_plain(item) for item in value]
    raise TypeError(type(value))
