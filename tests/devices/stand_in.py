"""A pretend accelerator. It computes on the CPU, under the rules that make real ones awkward.

- Its tensors do not mix with the CPU's, and are no NumPy arrays.
- It has no float64, like Apple's GPUs.
- An index out of range breaks it for good, as on CUDA.
- It counts the reads that a real device would be waited for, and the uploads.

Torch cannot forget a device, so only a process of its own may import this.
"""

from collections import Counter

import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration

aten = torch.ops.aten
NAME = "pretend"

traffic = Counter()
"""By "reads", "uploads" and "bytes uploaded"."""
breakages = []

_ANSWERED_ON_THE_HOST = (
    aten._local_scalar_dense,
    aten.allclose,
    aten.bincount,
    aten.equal,
    aten.masked_select,
    aten.nonzero,
)
_UNCHECKED_INDICES = (
    aten.embedding,
    aten.gather,
    aten.index,
    aten.index_select,
    aten.nll_loss2d_forward,
    aten.nll_loss_forward,
    aten.scatter,
    aten.scatter_add,
)
_generator = torch.Generator()


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype is torch.float64:
            raise TypeError(f"The {NAME} device has no float64.")
        layout = {"strides": host.stride(), "dtype": host.dtype, "device": DEVICE}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _compute(operator, args, kwargs or {})

    def __repr__(self):
        return f"{NAME} {self.host!r}"

    def __format__(self, style):
        return format(self.cpu(), style)

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"Cannot convert a tensor on the {NAME} device to NumPy.")

    def tolist(self):
        return self.cpu().tolist()


def _compute(operator, args, kwargs):
    if breakages:
        raise RuntimeError(f"The device is broken since: {breakages[0]}")
    tensors = [each for each in pytree.tree_leaves((args, kwargs)) if torch.is_tensor(each)]
    comes_down = _account(operator, args, kwargs, tensors)
    originals = {id(each.host): each for each in tensors if isinstance(each, DeviceTensor)}
    if kwargs.get("device") is not None:
        kwargs = kwargs | {"device": torch.device("cpu")}
    args, kwargs = pytree.tree_map_only(DeviceTensor, lambda each: each.host, (args, kwargs))
    results = _on_the_host(operator, args, kwargs)

    def wrapped(result):
        if (original := originals.get(id(result))) is None:
            return DeviceTensor(result)
        if original.shape != result.shape:
            original.data = DeviceTensor(result)
        return original

    return results if comes_down else pytree.tree_map_only(torch.Tensor, wrapped, results)


def _account(operator, args, kwargs, tensors):
    """Count the call's traffic and check its devices. True if its result belongs on the CPU."""
    family, from_host = operator.overloadpacket, [t for t in tensors if t.is_cpu and t.ndim]
    comes_down = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    if family is aten.copy_:
        comes_down = args[0].is_cpu
        from_host = [args[1]] if args[1].is_cpu else []
    elif family in (aten.index, aten.index_put_) and not args[0].is_cpu:
        traffic["reads"] += any(t.dtype is torch.bool and not t.is_cpu for t in tensors[1:])
    elif from_host or (operator._schema.is_mutable and tensors[0].is_cpu):
        raise RuntimeError(f"{operator} got tensors on two devices, {NAME} and cpu.")
    traffic["reads"] += comes_down or family in _ANSWERED_ON_THE_HOST
    traffic["uploads"] += len(from_host)
    traffic["bytes uploaded"] += sum(each.nbytes for each in from_host)
    return comes_down


def _on_the_host(operator, args, kwargs):
    if torch.Tag.nondeterministic_seeded in operator.tags:
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(_generator.get_state())
            results = operator(*args, **kwargs)
            _generator.set_state(torch.get_rng_state())
        return results
    try:
        return operator(*args, **kwargs)
    except (IndexError, RuntimeError) as error:
        if operator.overloadpacket in _UNCHECKED_INDICES and "out of" in str(error):
            breakages.append(error)
        raise


class _DeviceModule(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return _generator.get_state()

    def set_rng_state(self, state, device=None):
        _generator.set_state(state)

    def manual_seed_all(self, seed):
        _generator.manual_seed(seed)


class _HostGenerator(torch.Generator):
    """Torch gives a device that is written in Python no generators, so it borrows the CPU's."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)


def _kernel(operator):
    return lambda *args, **kwargs: _compute(operator, args, kwargs)


backend_registration._setup_privateuseone_for_python_backend(NAME, _DeviceModule())
DEVICE = torch.device(NAME, 0)
torch.Generator = _HostGenerator
torch.autograd.set_multithreading_enabled(False)
# These reach the device without any of its tensors among their arguments.
_library = torch.library.Library("aten", "IMPL", "PrivateUse1")
for _factory in (aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step):
    _library.impl(_factory, _kernel(_factory))
_library.impl("_copy_from", lambda source, target, *_: _kernel(aten.copy_.default)(target, source))
