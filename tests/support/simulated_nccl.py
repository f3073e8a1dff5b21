"""A backend for the simulated GPU that behaves as NCCL does, and moves its bytes with gloo.

A collective is only queued, and `wait` returns at once. The next use of the device waits for it.
CPU tensors are refused, a lost peer raises nothing, and destroying a group waits for its ranks.
"""

import queue
import threading
from concurrent.futures import Future
from types import SimpleNamespace

import torch
import torch.distributed as dist
from support import simulated_gpu
from support.simulated_gpu import host, on_sim, sim
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "queued"
_COLLECTIVES = (
    *("allgather", "_allgather_base", "allreduce", "alltoall_base"),
    *("broadcast", "gather", "scatter"),
)


def install(gpus):
    """Give this process `gpus` simulated GPUs, which elmix then takes for CUDA's."""
    from elmix.distributed import devices

    simulated_gpu.install(gpus)
    dist.Backend.register_backend(NAME, QueuedGroup, devices=["sim"])
    devices.GPU, devices.GPU_BACKEND = "sim", NAME


class _Queued(dist.Work):
    def __init__(self, tensors):
        super().__init__()
        self._future = torch.futures.Future()
        self._future.set_result(tensors)

    def wait(self, timeout=None):
        return True

    def get_future(self):
        return self._future


class QueuedGroup(dist.ProcessGroup):
    _device_types = ("sim",)
    supports_splitting = False

    def __init__(self, store, rank, size, timeout):
        super().__init__(rank, size)
        self.options = SimpleNamespace(_timeout=timeout)
        # The group around it gives its methods the forms that they have with NCCL.
        self._gloo = dist.ProcessGroup(store, rank, size)
        backend = dist.ProcessGroupGloo(store, rank, size, timeout)
        self._gloo._set_default_backend(self.BackendType.GLOO)
        self._gloo._register_backend(torch.device("cpu"), self.BackendType.GLOO, backend)
        self._count, self._stream = 0, queue.SimpleQueue()
        threading.Thread(target=_work_off, args=(self._stream,), daemon=True).start()

    def name(self):
        return "nccl"

    getBackendName = name

    def _get_backend(self, device):
        return self

    def _get_sequence_number_for_group(self):
        return self._count

    def barrier(self, opts=None):
        work = self.allreduce([torch.zeros(1, device="sim")])
        sim.synchronize()
        return work

    def shutdown(self):
        self._gloo.allreduce([torch.zeros(1)]).wait()

    def send(self, *args):
        return self._enqueue("send", args)

    def recv(self, *args):
        return self._enqueue("recv", args)

    def _enqueue(self, name, args):
        tensors = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        if not all(on_sim(tensor) and tensor.is_contiguous() for tensor in tensors):
            raise ValueError(f"{name}: tensors must be on the GPU and dense")
        self._count += name in _COLLECTIVES
        earlier, done = list(sim.queue), Future()
        call = getattr(self._gloo, name), tree_map_only(torch.Tensor, host, args)
        self._stream.put((earlier, *call, done))
        sim.queue.append(done)
        return _Queued(tensors)


def _work_off(stream):
    while True:
        earlier, collective, args, done = stream.get()
        try:
            for work in earlier:
                work.result()
            collective(*args).wait()
        except RuntimeError:
            return  # whoever uses the device next waits for ever
        except Exception as error:
            done.set_exception(error)
        else:
            done.set_result(None)


for _name in _COLLECTIVES:
    setattr(QueuedGroup, _name, lambda self, *args, name=_name: self._enqueue(name, args))
