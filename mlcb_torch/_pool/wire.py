"""How Python values travel between ranks, in less time than torch's `*_object` calls take."""

import io
import pickle
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

_USUAL_BYTES, _LENGTH_BYTES = 4096, 8
_LARGE_BYTES = 2**14


class Parcel(NamedTuple):
    """A value whose large tensors travel as they are. Pickling them would copy each four times."""

    pickled: bytes
    tensors: list[Tensor]

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        packer = _Packer(file := io.BytesIO())
        packer.dump(value)
        return cls(file.getvalue(), packer.tensors)

    @classmethod
    def receive(cls, source: int) -> "Parcel":
        box: list[Any] = [None, None]
        dist.recv_object_list(box, src=source)
        tensors = [torch.empty(shape, dtype=dtype, device="cpu") for shape, dtype in box[1]]
        for tensor in tensors:
            dist.recv(_as_bytes(tensor), src=source)
        return cls(box[0], tensors)

    def send(self, target: int) -> None:
        kinds = [(tensor.shape, tensor.dtype) for tensor in self.tensors]
        dist.send_object_list([self.pickled, kinds], dst=target)
        for tensor in self.tensors:
            dist.send(_as_bytes(tensor), dst=target)

    def open(self) -> Any:
        return _Unpacker(self).load()


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: list[Tensor] = []
        self._places: dict[int, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        if type(value) is not Tensor or not _is_plain(value) or value.nbytes < _LARGE_BYTES:
            return None
        if id(value) not in self._places:
            self._places[id(value)] = len(self.tensors)
            self.tensors.append(value)
        return self._places[id(value)]


class _Unpacker(pickle.Unpickler):
    def __init__(self, parcel: Parcel) -> None:
        super().__init__(io.BytesIO(parcel.pickled))
        self._tensors = parcel.tensors

    def persistent_load(self, place: int) -> Tensor:
        return self._tensors[place]


def _is_plain(tensor: Tensor) -> bool:
    """Whether its bytes, shape and dtype are all there is to it."""
    if tensor.layout is not torch.strided or tensor.is_nested or tensor.is_quantized:
        return False
    has_more = tensor.requires_grad or tensor.is_conj() or tensor.is_neg() or vars(tensor)
    return tensor.is_cpu and tensor.is_contiguous() and not has_more


def _as_bytes(tensor: Tensor) -> Tensor:
    return tensor.view(-1).view(torch.uint8)


def exchange(message: Any, rank: int, ranks: int) -> list[Any]:
    """`all_gather_object` in one collective. The rest of a long message follows alone."""
    content = pickle.dumps(message)
    framed = bytearray(len(content).to_bytes(_LENGTH_BYTES, "big") + content)
    own = torch.frombuffer(framed.ljust(_USUAL_BYTES, b"\0"), dtype=torch.uint8)
    starts = [torch.empty_like(own[:_USUAL_BYTES]) for _ in range(ranks)]
    dist.all_gather(starts, own[:_USUAL_BYTES])
    messages = []
    for source, start in enumerate(starts):
        whole = own if source == rank else start
        length = int.from_bytes(start.numpy()[:_LENGTH_BYTES].data, "big") + _LENGTH_BYTES
        if length > _USUAL_BYTES:
            if source != rank:
                whole = torch.cat([start, start.new_empty(length - _USUAL_BYTES)])
            dist.broadcast(whole[_USUAL_BYTES:], src=source)
        messages.append(
            message if source == rank else pickle.loads(whole.numpy().data[_LENGTH_BYTES:])
        )
    return messages
