"""Watching what a PyTorch module does while it runs. Importing this imports torch."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from zo_l2l_jax.core.errors import InputError

_ARITHMETIC = ("add", "sub", "rsub", "mul", "neg", "pow")


class ModuleState:
    """Undoes what a call does to a module's buffers and parameters, as observers' calls do.

    So every query is put to the module that the user gave, and the user gets that module back.
    """

    def __init__(self, module: Any) -> None:
        if any(map(torch.nn.parameter.is_lazy, module.parameters())):
            raise InputError("The module has lazy layers without weights. Load its weights first.")
        self._parts = [_Part(part) for part in module.modules()]

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        # Frozen TorchScript has no such flag, and an exported program refuses eval().
        training = [part.module for part in self._parts if getattr(part.module, "training", False)]
        for module in training:
            module.training = False
        try:
            yield
        finally:
            for part in self._parts:
                part.restore()
            for module in training:
                module.training = True


class _Part:
    """One submodule. Its plain attributes may describe its tensors, so they go back together."""

    def __init__(self, module: Any) -> None:
        self.module, self._attributes = module, dict(vars(module))
        self._stores = [(own, dict(own.items())) for own in (module._buffers, module._parameters)]
        self._tensors = [
            _SavedTensor(tensor)
            for _, content in self._stores
            for tensor in content.values()
            if type(tensor) in (torch.Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
        ]

    def restore(self) -> None:
        changes = sum(saved.restore() for saved in self._tensors)
        for store, content in self._stores:
            for name, tensor in list(store.items()):
                if name not in content:
                    del store[name]
                    changes += 1
                elif tensor is not content[name]:
                    store[name] = content[name]
                    changes += 1
        if changes:
            vars(self.module).clear()
            vars(self.module).update(self._attributes)


class _SavedTensor:
    """Parameters are large, so one that the first call left alone is compared only on suspicion."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self._tensor, self._is_buffer = tensor, not isinstance(tensor, torch.nn.Parameter)
        self._copy = tensor.detach().to(tensor.device if self._is_buffer else "cpu", copy=True)
        self._trusted_stamp: tuple[int, int] | None = None
        self._always_compare = self._is_buffer

    def restore(self) -> bool:
        """Returns whether there was a change to undo."""
        tensor = self._tensor
        stamp = (tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version)
        if stamp == self._trusted_stamp and not self._always_compare:
            return False
        self._trusted_stamp, saved = stamp, self._copy.to(tensor.device)
        if tensor.dtype == saved.dtype and torch.equal(tensor, saved):
            return False
        # A new array, since the answer may be a view of the changed one.
        tensor.data, self._always_compare = saved.clone(), True
        return True


class OverflowWatch(TorchDispatchMode):
    """Raises where arithmetic on an integer dtype wraps around, as `x - 128` does on uint8."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype, self.saw_overflow = dtype, False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_arithmetic = func.overloadpacket.__name__.rstrip("_") in _ARITHMETIC
        if not is_arithmetic or all(getattr(x, "dtype", None) != self._dtype for x in args):
            return func(*args, **kwargs)
        wide = [x.to("cpu", torch.float64, copy=True) if torch.is_tensor(x) else x for x in args]
        exact, result = func(*wide, **kwargs), func(*args, **kwargs)
        if result.dtype == self._dtype and (result.cpu() != exact).any():
            self.saw_overflow = True  # TorchScript does not pass the exception on as it is.
            raise OverflowError
        return result
