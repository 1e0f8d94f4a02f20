"""A user's trained modules as functions of their weights, run on copies.

Running a module can write to it: pruning and weight normalisation set attributes, and
`torch.func.functional_call` swaps parameters in and out, which goes wrong with shared layers or a
second thread. `copy.deepcopy` refuses pruned layers and locks, duplicates frozen weights, and
leaves a lambda pointing at the original. So the structure is copied here, and all else is shared.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import chain
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from torchcure._records import saved
from torchcure._torch_internals import pytree
from torchcure.model.spec import Spec
from torchcure.model.terms import Part
from torchcure.networks.tangents import PREDICTORS, Network, row_count, take
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.head import CureHead

_PROBES, _BLOCK_ROWS = 3, 256

_LOOKUPS = (nn.Embedding, nn.EmbeddingBag)


class Modules:
    """A snapshot of an ensemble. The user's own modules are never run or written to.

    Frozen parameters may be many, and are shared. A few rows' outputs show if they have changed.
    """

    def __init__(self, networks: nn.Module | Iterable[nn.Module], inputs: Any) -> None:
        is_many = isinstance(networks, list | tuple | nn.ModuleList)
        given: list[Any] = list(networks) if is_many else [networks]  # type: ignore[arg-type]
        if not given or not all(isinstance(x, nn.Module) for x in given):
            raise TypeError("networks must be a torch.nn.Module, or a list of them.")
        self.members = [snapshot(x) for x in given]
        self._buffers = [dict(x.named_buffers()) for x in self.members]
        self._learnt = [
            {name: values.detach() for name, values in x.named_parameters() if values.requires_grad}
            for x in self.members
        ]
        self.weights = [weight for learnt in self._learnt for weight in learnt.values()]
        if not all(self._learnt):
            raise ValueError(
                "A network has no parameter that requires a gradient. Call requires_grad_(True) on "
                "the layers that were trained: theirs is the uncertainty that is drawn."
            )
        self._probes = pytree.tree_map(torch.clone, take(inputs, slice(_PROBES)))
        self._refuse_outside_references(given)
        self._answers = self.outputs(self._probes)
        alone = [self.outputs(take(inputs, slice(k, k + 1))) for k in range(len(self._answers))]
        if not self._agrees(torch.cat(alone)):
            raise ValueError(
                "In eval mode a row's prediction must depend on that row alone, and here it "
                "changes with the batch or at random. Put the rows first (batch_first=True), and "
                "let dropout and normalisation heed self.training."
            )

    @property
    def spec(self) -> Spec | None:
        """The Spec of the networks' heads, or None if they have no head."""
        specs = {x.spec for x in self._layers() if isinstance(x, CureHead)}
        if len(specs) > 1:
            raise ValueError("The networks' heads have different Specs. Choose one, with spec=.")
        return specs.pop() if specs else None

    def check_unchanged(self) -> None:
        """Raise a ValueError if what is shared with the user's modules now gives other outputs."""
        if not self._agrees(self.outputs(self._probes)):
            raise ValueError(
                "The networks' frozen parameters or settings have changed since these draws "
                "were made. Call sample_networks again."
            )

    def network(self, part: Part) -> Network | None:
        """The sum of the members' predictors, or None if no weight moves it."""

        def predictor(weights: Sequence[Tensor], inputs: Any) -> Tensor:
            return self._predictors(weights, inputs, [part]).sum(0)[:, 0]

        with torch.enable_grad():
            free = [weight.detach().requires_grad_() for weight in self.weights]
            is_learnt = predictor(free, self._probes).requires_grad
        if not is_learnt:
            return None
        return Network(predictor, self.weights, self._is_recurrent(), may_refuse_vmap=True)

    @torch.no_grad()
    def outputs(self, inputs: Any) -> Tensor:
        """The members' mean log θ and log risk, (n, 2)."""
        blocks = (slice(k, k + _BLOCK_ROWS) for k in range(0, row_count(inputs), _BLOCK_ROWS))
        each = (self._predictors(self.weights, take(inputs, x), PREDICTORS) for x in blocks)
        return torch.cat([values.double().mean(0) for values in each])

    def _predictors(self, weights: Sequence[Tensor], inputs: Any, parts: Iterable[Part]) -> Tensor:
        """Run each member with these weights. Returns (members, n, parts)."""
        args, keywords = ((), inputs) if isinstance(inputs, dict) else (inputs, {})
        unused, rows, found = iter(weights), row_count(inputs), []
        for member, names, buffers in zip(self.members, self._learnt, self._buffers, strict=True):
            state = {name: next(unused) for name in names} | buffers
            with _DifferentiableRecurrence() if self._is_recurrent() else nullcontext():
                distribution = replica(member, state)(*args, **keywords)
            if not isinstance(distribution, CureDistribution):
                raise TypeError(
                    "A network must return a CureDistribution, as its CureHead does; got "
                    f"{type(distribution).__name__}."
                )
            if (count := distribution.log_theta.numel()) != rows:
                raise ValueError(
                    f"A network must predict once for each row, and gave {count:,} "
                    f"predictions for {rows:,}. The rows are the first dimension of its inputs."
                )
            columns = [getattr(distribution, PREDICTORS[x]).view(rows) for x in parts]
            found.append(torch.stack(columns, 1))
        return torch.stack(found)

    def _layers(self) -> Iterator[nn.Module]:
        return (layer for member in self.members for layer in member.modules())

    def _agrees(self, answers: Tensor) -> bool:
        # TF32 keeps three digits of a float32.
        error = max(8 * max(torch.finfo(x.dtype).eps for x in self.weights), 2e-3)
        return torch.allclose(answers, self._answers, error, error, equal_nan=True)

    def _is_recurrent(self) -> bool:
        return any(isinstance(x, nn.RNNBase) for x in self._layers())

    @torch.enable_grad()
    def _refuse_outside_references(self, given: Sequence[nn.Module]) -> None:
        """Refuse a network that reaches a layer other than through `self`.

        The snapshot would miss that layer, and give it no uncertainty.
        """
        total = self._predictors(self.weights, self._probes, PREDICTORS).sum()
        if not total.requires_grad:
            return
        learnt = [pair for x in given for pair in x.named_parameters() if pair[1].requires_grad]
        gradients = torch.autograd.grad(total, [x for _, x in learnt], allow_unused=True)
        for (name, _), gradient in zip(learnt, gradients, strict=True):
            if gradient is not None:
                raise ValueError(
                    f"A network reaches its parameter {name!r} from outside itself, such as "
                    "through a global variable. sample_networks runs a copy of the network, so "
                    "let forward reach each layer through self."
                )


class _DifferentiableRecurrence(TorchFunctionMode):
    """Run recurrent kernels in training mode with no dropout, which gives eval mode's outputs.

    cuDNN differentiates them only in training mode. The layers themselves stay in eval mode.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu) and not kwargs:
            dropout = 5 if isinstance(args[3], int) else 6  # A packed batch also has its sizes.
            args = (*args[:dropout], 0.0, True, *args[dropout + 2 :])
        return func(*args, **(kwargs or {}))


def as_inputs(inputs: Any) -> Any:
    """Check a network's inputs, and return a tuple of arguments or a dict of keywords."""
    if isinstance(inputs, Mapping):
        inputs = dict(inputs)
    else:
        inputs = tuple(inputs) if type(inputs) in (list, tuple) else (inputs,)
    leaves = pytree.tree_leaves(inputs)
    if not leaves or not all(isinstance(x, Tensor) and x.ndim for x in leaves):
        kinds = ", ".join(sorted({type(x).__name__ for x in leaves})) or "nothing"
        raise TypeError(
            f"inputs must be a tensor of rows, or a tuple or dict of such tensors; got {kinds}."
        )
    if len(lengths := {len(x) for x in leaves}) > 1 or 0 in lengths:
        raise ValueError(
            f"Every input must have the same rows, one or more, in its first dimension; got "
            f"{sorted(lengths)}."
        )
    return pytree.tree_map(Tensor.detach, inputs)


def _restored(
    members: list[nn.Module],
    buffers: list[dict[str, Tensor]],
    learnt: list[dict[str, Tensor]],
    probes: Any,
    answers: Tensor,
) -> Modules:
    modules = object.__new__(Modules)
    # An old pickle holds the user's own modules, which may be in training mode.
    modules.members = [snapshot(member) for member in members]
    modules._buffers, modules._learnt = buffers, learnt
    modules._probes, modules._answers = probes, answers
    modules.weights = [weight for named in learnt for weight in named.values()]
    return modules


saved("modules", build=_restored, in_files=False)(Modules)


def snapshot(module: nn.Module) -> nn.Module:
    """A copy in eval mode that later training leaves alone. It shares only frozen parameters."""
    # A lookup with `max_norm` rescales its weights in place.
    rescaled = {id(x.weight) for x in module.modules() if isinstance(x, _LOOKUPS) and x.max_norm}
    parameters = {id(x) for x in module.parameters()}

    def kept(values: Tensor) -> Tensor:
        if id(values) not in parameters:
            return values.detach().clone()
        if values.requires_grad or id(values) in rescaled:
            return nn.Parameter(values.detach().clone(), values.requires_grad)
        # A subclass, such as a quantized weight, may need its own attributes.
        return nn.Parameter(values.detach(), False) if type(values) is nn.Parameter else values

    return _Copier(kept).copy(module)


def replica(module: nn.Module, state: Mapping[str, Tensor]) -> nn.Module:
    """A copy in eval mode for one call, with `state` in place of the tensors of those names."""
    named = list(chain(module.named_parameters(), module.named_buffers()))
    replaced = {id(values): state[name] for name, values in named if name in state}
    return _Copier(lambda values: replaced.get(id(values), values)).copy(module)


class _Copier:
    """Copies modules and whatever can lead to one. What was one object remains one object."""

    def __init__(self, convert: Callable[[Tensor], Tensor]) -> None:
        self._convert = convert
        # By id, each original and its copy. Holding the original keeps its id from being reused.
        self._seen: dict[int, tuple[Any, Any]] = {}

    def copy(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        match value:
            case Tensor():
                return self._note(value, self._convert(value))
            case nn.Module():
                return self._module(value)
            case dict() | list() if type(value).__module__ in ("builtins", "collections"):
                new = self._note(value, value.copy())
                for key in list(new) if isinstance(new, dict) else range(len(new)):
                    new[key] = self.copy(new[key])
                return new
            case tuple() if type(value) is tuple:
                return tuple(map(self.copy, value))
            case MethodType():
                return MethodType(self.copy(value.__func__), self.copy(value.__self__))
            case partial():
                return partial(
                    self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords)
                )
            case FunctionType():
                return self._function(value) if value.__closure__ else value
        if _holds_a_layer(value):
            new = self._note(value, copy.copy(value))
            vars(new).update(self.copy(dict(vars(value))))
            return new
        return value

    def _note(self, value: Any, new: Any) -> Any:
        self._seen[id(value)] = value, new
        return new

    def _module(self, module: nn.Module) -> nn.Module:
        # The wrappers that synchronise and compile are tied to the original's parameters.
        if isinstance(module, DistributedDataParallel):
            return self.copy(module.module)
        if isinstance(module, torch.jit.ScriptModule):
            return self._scripted(module)
        if (uncompiled := dict(module.named_children()).get("_orig_mod")) is not None:
            return self.copy(uncompiled)
        new = self._note(module, object.__new__(type(module)))
        attributes = dict(vars(module), training=False)
        attributes.pop("_compiled_call_impl", None)
        if isinstance(module, nn.DataParallel):
            attributes["device_ids"] = []  # It then calls its module directly.
        if isinstance(module, _LOOKUPS):
            attributes["sparse"] = False  # vmap takes only dense gradients.
        vars(new).update(self.copy(attributes))
        return new

    def _scripted(self, module: nn.Module) -> nn.Module:
        """TorchScript keeps its attributes outside Python."""
        with torch.no_grad():
            new = self._note(module, copy.deepcopy(module).eval())
        for old, layer in zip(module.modules(), new.modules(), strict=True):
            for name, x in chain(old.named_parameters("", False), old.named_buffers("", False)):
                setattr(layer, name, self.copy(x))
        return new

    def _function(self, function: FunctionType) -> FunctionType:
        """The same code, closed over the copies, as `lambda x: self.layer(x)` must be."""
        old = function.__closure__ or ()
        cells = tuple(CellType() for _ in old)
        new = FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)
        self._note(function, new)
        new.__defaults__ = self.copy(function.__defaults__)
        new.__kwdefaults__ = self.copy(function.__kwdefaults__)
        vars(new).update(vars(function))
        for cell, original in zip(cells, old, strict=True):
            try:
                contents = original.cell_contents
            except ValueError:  # The variable has no value yet.
                continue
            cell.cell_contents = self.copy(contents)
        return new


def _holds_a_layer(value: Any) -> bool:
    """Whether a helper object, such as a hook, has a module or a parameter as an attribute."""
    attributes = getattr(value, "__dict__", None)
    return isinstance(attributes, dict) and any(
        isinstance(x, nn.Module | nn.Parameter) for x in attributes.values()
    )
