"""A device "sim" that keeps its tensors in host memory, and enforces the rules of CUDA.

Its tensors do not mix with the CPU's or with those of another index. It has a current device, a
random stream of its own and queues, and it rounds products to TF32 when torch allows that. It
raises if a stream uses memory that another has written, and has not been waited for since.
Installing it cannot be undone, so do that in a process of its own.
"""

import ctypes
import threading
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from functools import cache, partial

import torch
from torch import Tensor
from torch.utils import backend_registration

AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
aten = torch.ops.aten

_DLPACK_CPU, _DLPACK_OTHER = 1, 12
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_libraries = []  # their kernels last as long as they do

# These touch no values, so the CPU's kernels serve.
_VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "set_.source_Storage_storage_offset")
_TAKE_CPU_INDICES = ("index", "index_put_", "_index_put_impl_")
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


class Stream:
    def __init__(self, device=None):
        self.queue: list[Future] = []  # of collectives
        self.writes = self.finished = 0
        self.awaited: dict[Stream, int] = {}  # how many of another's writes come before its work

    def wait_stream(self, other):
        self.queue += other.queue
        self.awaited[other] = other.writes

    def wait_for_collectives(self):
        while self.queue:
            self.queue.pop(0).result()

    def synchronize(self):
        self.wait_for_collectives()
        self.finished = self.writes

    def use(self, read, written):
        for tensor in read:
            writer, count = sim.writers.get(_memory(tensor), (self, 0))
            if writer is not self and count > max(writer.finished, self.awaited.get(writer, 0)):
                raise RuntimeError("a stream uses what another may still be writing")
        self.writes += 1
        sim.writers.update({_memory(tensor): (self, self.writes) for tensor in written})


class _OfThread(threading.local):
    device, stream = 0, Stream()


class Module:
    """`torch.sim`, after `torch.cuda`."""

    Stream = Stream

    def __init__(self):
        self.count, self.has_float64 = 1, True
        self.generator = torch.Generator()
        self.writers: dict[int, tuple[Stream, int]] = {}
        self._thread = _OfThread()

    @property
    def current(self):
        return self._thread.device

    @property
    def queue(self):
        return self.current_stream().queue

    def is_available(self):
        return True

    is_initialized = is_available

    def _is_in_bad_fork(self):
        return False

    def device_count(self):
        return self.count

    def get_device_name(self, index):
        return "Simulated GPU"

    def current_device(self):
        return self.current

    def set_device(self, device):
        self._thread.device = device if isinstance(device, int) else device.index
        assert self.current < self.count, "invalid device ordinal"

    @contextmanager
    def device(self, device):
        before = self.current
        self.set_device(device)
        try:
            yield
        finally:
            self._thread.device = before

    @contextmanager
    def stream(self, stream):
        before, self._thread.stream = self._thread.stream, stream
        try:
            with torch.autograd.set_multithreading_enabled(False):  # which is by thread too
                yield
        finally:
            self._thread.stream = before

    def current_stream(self, device=None):
        return self._thread.stream

    def synchronize(self, device=None):
        self.current_stream().synchronize()

    def manual_seed(self, seed):
        self.generator.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


sim = Module()


def install(count=1):
    sim.count = count
    backend_registration._setup_privateuseone_for_python_backend("sim", sim)
    torch.autograd.set_multithreading_enabled(False)
    rest, own = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _libraries.extend([rest, own])
    rest.fallback(_run, "PrivateUse1")
    for name in _VIEWS:
        own.impl(name, partial(_operator(name).redispatch, _CPU_KERNEL), "PrivateUse1")
    for name in ("native_layer_norm", "native_group_norm"):
        own.impl(name, partial(_run, _operator(name)), "PrivateUse1")
    own.impl("_copy_from", _copy, "PrivateUse1")
    own.impl("convolution_overrideable", partial(_run, aten.convolution.default), "PrivateUse1")
    own.impl("convolution_backward_overrideable", _convolution_backward, "PrivateUse1")
    rest.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in ("linear", "conv1d", "conv2d"):
        own.impl(name, partial(_autocast, _operator(name)), "AutocastPrivateUse1")
    Tensor.__dlpack_device__ = _or_else(Tensor.__dlpack_device__, _dlpack_device)
    # Without an allocator, a storage cannot be copied.
    Tensor.__deepcopy__ = _or_else(Tensor.__deepcopy__, lambda t, memo: t.detach().clone())


def on_sim(tensor):
    return not tensor.is_cpu


def host(tensor):
    """The same memory as a CPU tensor, whatever the queue still holds."""
    return _relabel(tensor, _DLPACK_CPU, 0) if on_sim(tensor) else tensor


def _relabel(tensor, kind, index):
    capsule = torch._C._to_dlpack(tensor)
    after_the_pointer = _address(capsule, b"dltensor") + ctypes.sizeof(ctypes.c_void_p)
    (ctypes.c_int32 * 2).from_address(after_the_pointer)[:] = kind, index
    return torch._C._from_dlpack(capsule)


def _operator(name):
    packet, _, overload = name.partition(".")
    return getattr(getattr(aten, packet), overload or "default")


def _or_else(usual, simulated):
    return lambda tensor, *args: (simulated if on_sim(tensor) else usual)(tensor, *args)


def _dlpack_device(tensor):
    if tensor.device.index != sim.current:
        raise BufferError("Can't export tensors on a different device index")
    return _DLPACK_OTHER, tensor.device.index


def _copy(source, target, non_blocking=False):
    stream = sim.current_stream()
    stream.wait_for_collectives()
    stream.use(filter(on_sim, [source]), filter(on_sim, [target]))
    host(target).copy_(host(source))
    return target


def _convolution_backward(gradient, x, weight, *rest):
    return _run(aten.convolution_backward.default, gradient, x, weight, [len(weight)], *rest)


def _autocast(operator, *args):
    dtype = torch.get_autocast_dtype("sim")
    with torch.autocast("sim", enabled=False):
        return operator(*_map(lambda t: t.to(dtype), args))


def _run(operator, *args, **keywords):
    """The CPU's kernel on the same memory, if CUDA would take these arguments."""
    name, names, written, draws = _describe(operator)
    if name == "_copy_from_and_resize":
        return _copy(*args)
    given = dict(zip(names, args, strict=False)) | keywords
    changed = {id(t): t for t in _tensors([given.get(key) for key in written])}
    index = _index_of(name, given, changed)
    if given.get("generator") is not None:
        raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
    stream, owners = sim.current_stream(), {}
    stream.wait_for_collectives()

    def lend(tensor):
        if id(tensor) not in changed:
            return _to_tf32(host(tensor)) if name in _PRODUCTS else host(tensor)
        # An empty one is there to be resized, which borrowed memory cannot be.
        lent = host(tensor) if tensor.numel() else host(tensor).clone()
        owners[id(lent)] = tensor, lent
        return lent

    def give_back(tensor):
        if tensor.dtype == torch.float64 and not sim.has_float64:
            raise TypeError("this device does not support float64")
        return _relabel(tensor, _DLPACK_OTHER, index)

    args, keywords = _map(lend, args), {key: _map(lend, each) for key, each in keywords.items()}
    if "device" in keywords:
        keywords["device"] = "cpu"
    with _own_random_stream() if draws else nullcontext():
        result = operator(*args, **keywords)
    for tensor, lent in owners.values():
        if lent.shape != tensor.shape:
            tensor.set_(give_back(lent).untyped_storage(), 0, lent.shape, lent.stride())
    result = _map(lambda t: owners[id(t)][0] if id(t) in owners else give_back(t), result)
    stream.use(filter(on_sim, _tensors([*given.values()])), _tensors([result, *changed.values()]))
    return result


def _memory(tensor):
    return tensor.untyped_storage().data_ptr() or object()  # an empty one has none


@cache
def _describe(operator):
    """Its name, its arguments, those that it writes to, and whether it draws random numbers."""
    arguments = operator._schema.arguments
    written = [each.name for each in arguments if each.alias_info and each.alias_info.is_write]
    draws = torch.Tag.nondeterministic_seeded in operator.tags
    return operator._opname, [each.name for each in arguments], written, draws


def _map(function, value):
    """As `tree_map_only(Tensor, ...)`, which would take most of the time."""
    if isinstance(value, (list, tuple)):
        return type(value)([_map(function, item) for item in value])
    return function(value) if isinstance(value, Tensor) else value


def _tensors(values):
    found = []
    _map(found.append, values)
    return found


def _index_of(name, given, changed):
    """Of the one device that an operation runs on. CPU scalars and indices may join it."""
    if name in _TAKE_CPU_INDICES and on_sim(given["self"]):
        given = {key: value for key, value in given.items() if key != "indices"}
    tensors = _tensors([*given.values()])
    devices = {t.device for t in tensors if t.ndim or on_sim(t) or id(t) in changed}
    if len(devices) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}: {devices}")
    index = (given.get("device") or devices.pop()).index
    return sim.current if index is None else index


def _to_tf32(tensor):
    if tensor.dtype != torch.float32 or torch.backends.cuda.matmul.fp32_precision != "tf32":
        return tensor
    return (tensor.view(torch.int32) + (1 << 12) & -(1 << 13)).view(torch.float32)


@contextmanager
def _own_random_stream():
    of_cpu = torch.get_rng_state()
    torch.set_rng_state(sim.get_rng_state())
    try:
        yield
    finally:
        sim.set_rng_state(torch.get_rng_state())
        torch.set_rng_state(of_cpu)
