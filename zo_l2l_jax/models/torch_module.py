"""A PyTorch module as a model."""

import hashlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zo_l2l_jax.models import pytorch
from zo_l2l_jax.models.adapter import Adapter
from zo_l2l_jax.models.outputs import OutputChoice, scores_of
from zo_l2l_jax.models.tasks import declared_task


class TorchModel(Adapter):
    """Runs a module for inference, on the device of its weights, and leaves it as it was.

    Floats take the dtype of the weights. Integers stay integers, since a module may scale its input
    by its dtype, unless the module cannot work on them.
    """

    can_compile = False
    has_gradients = True
    layout = "NCHW"

    def __init__(self, module: Any, output: str | int | None = None) -> None:
        import torch

        from zo_l2l_jax.models.torch_guards import ModuleState

        self._module, self._state = module, ModuleState(module)
        self.choice, self.task = OutputChoice(output, may_guess=True), declared_task(module)
        tensors = itertools.chain(module.parameters(), module.buffers())
        self._weight = next((t for t in tensors if t.is_floating_point()), torch.zeros(()))
        self._takes_integers: bool | None = None

    def __call__(self, batch: Any, num_rows: int | None = None) -> Any:
        import torch

        if not pytorch.is_tensor(batch) and np.asarray(batch).dtype.kind in "iub":
            batch = torch.from_numpy(np.array(batch, order="C"))
        are_integers = pytorch.is_tensor(batch) and not batch.is_floating_point()
        if are_integers and self._takes_integers is None:
            answer = self._try_integers(batch)
        elif are_integers and self._takes_integers:
            answer = self._run(batch.to(self._weight.device))
        else:
            answer = self._run(pytorch.to_tensor(batch, like=self._weight))
        answer = self.choice.pick(answer, len(batch))
        return pytorch.to_numpy(answer) if pytorch.is_tensor(answer) else answer

    def vjp(self, batch: Any) -> tuple[Any, Callable[[np.ndarray], Any]]:
        return pytorch.vjp(self.on_tensor, pytorch.to_tensor(batch, like=self._weight))

    def on_tensor(self, batch: Any) -> Any:
        with self._state.evaluating():
            answer = self._module(pytorch.to_tensor(batch, like=self._weight))
        return scores_of(self.choice.pick(answer, len(batch)))

    def hash_weights(self) -> str | None:
        # A state leaves out some buffers, and holds a quantized layer's tensors in a tuple.
        state = dict(self._module.named_buffers()) | self._module.state_dict()
        tensors = list(filter(pytorch.is_tensor, jax.tree.leaves(list(state.values()))))
        digest = hashlib.sha256()
        for tensor in tensors:
            plain = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
            digest.update(pytorch.to_numpy(plain).tobytes())
        return digest.hexdigest() if tensors else None

    def _run(self, batch: Any) -> Any:
        import torch

        with torch.no_grad(), self._state.evaluating():
            return self._module(batch)

    def _try_integers(self, batch: Any) -> Any:
        import torch

        from zo_l2l_jax.models.torch_guards import OverflowWatch

        watch = OverflowWatch(batch.dtype)
        try:
            with torch.no_grad(), self._state.evaluating(), watch:
                answer = self._module(batch.to(self._weight.device, copy=True))
            self._takes_integers = True
        except Exception:  # Whatever else is wrong will be raised again.
            answer = self._run(pytorch.to_tensor(batch, like=self._weight))
            self._takes_integers = False
            if watch.saw_overflow:
                warnings.warn(
                    f"The module's arithmetic overflows on {batch.dtype}, so it is given the same "
                    "values as floats. Convert them with preprocess= to say what it takes.",
                    stacklevel=2,
                )
        return answer
