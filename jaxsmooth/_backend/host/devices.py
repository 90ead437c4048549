"""Where compiled work runs: on the devices that a fit was given, or else where its data are.

With devices, NumPy still leads the fit. It hands them each pass over the rows and each costly
evaluation of the criterion, so the search takes the steps that it takes on the host. Meanwhile
`transfers.py` keeps the rows there.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, Sharding

from jaxsmooth._backend.host.forks import fork_error, xla_is_lost
from jaxsmooth._backend.host.transfers import keeping_sent, sent_rows, sent_whole

_T = TypeVar("_T")

_BY_ROWS = PartitionSpec("rows")
_NUMBERS = (np.ndarray, np.generic, float, int, jax.Array)


def round_length(n: int) -> int:
    """At most 1/32 more than n, so that arrays of like lengths share their programs."""
    return n + -n % 2 ** max(n.bit_length() - 6, 0)


class Devices(NamedTuple):
    """Devices that share the rows equally."""

    mesh: Mesh

    @classmethod
    def of(cls, devices: Sequence[Any]) -> "Devices":
        return cls(Mesh(np.array(devices), ("rows",), axis_types=(AxisType.Auto,)))

    @property
    def platform(self) -> str:
        return self.mesh.devices[0].platform

    @property
    def by_rows(self) -> NamedSharding:
        return NamedSharding(self.mesh, _BY_ROWS)

    def filled(self, n: int) -> int:
        """The least number of rows, from n on, that they can share."""
        return n + -n % self.mesh.size

    def can_hold(self, tree: object) -> bool:
        """Whether these arrays would leave them most of their memory. A CPU states no limit."""
        limit = (self.mesh.devices[0].memory_stats() or {}).get("bytes_limit", np.inf)
        return sum(leaf.nbytes for leaf in jax.tree.leaves(tree)) <= limit * self.mesh.size / 4

    def shard(self, tree: _T, zeros: bool = False) -> _T:
        """NumPy rows on the devices, filled up to a round length with the last, or with `zeros`."""

        def sharded(node: Any) -> Any:
            if _has_rows(node):
                return node.on_devices(self)
            return sent_rows(node, self.filled(round_length(len(node))), zeros, self.by_rows)

        return jax.tree.map(sharded, tree, is_leaf=_has_rows)

    def copied(self, tree: _T) -> _T:
        """The whole of it on each device."""
        return sent_whole(tree, NamedSharding(self.mesh, PartitionSpec()))

    def sharing(self, function: Callable[..., _T], count: int) -> Callable[..., _T]:
        """`function` of something copied and `count` sharded trees, on each device's own rows."""
        specs = (PartitionSpec(), *[_BY_ROWS] * count)
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=_BY_ROWS, check_vma=False
        )


_chosen: ContextVar[Devices | None] = ContextVar("devices", default=None)


def chosen_devices() -> Devices | None:
    return _chosen.get()


@contextmanager
def working_on(devices: Devices | None) -> Iterator[None]:
    """Choose the devices for the work inside, or with None the host."""
    if devices is not None and xla_is_lost():
        raise fork_error()
    with ExitStack() as stack:
        stack.callback(_chosen.reset, _chosen.set(devices))
        if devices is not None:
            stack.enter_context(keeping_sent())
        if devices is not None and not jax.sharding.get_abstract_mesh().empty:
            # The caller's mesh would claim our programs. JAX 0.8 takes an empty one, but not None.
            stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        yield


def is_on_host(leaf: object) -> bool:
    """Whether it is a plain value in host memory."""
    if not isinstance(leaf, jax.Array):
        return True
    if isinstance(leaf, jax.core.Tracer):
        return False
    devices: Any = leaf.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"


def _default_is_cpu() -> bool:
    default = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(default, "platform", default) == "cpu"


def runs_on_one_cpu(operands: Sequence[Any]) -> bool:
    """Whether JAX would run a program on these concrete arrays there, and on no mesh."""
    arrays = [operand for operand in operands if isinstance(operand, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    if not all(mesh.empty for mesh in meshes) or not all(map(is_on_host, arrays)):
        return False
    return _default_is_cpu() or any(array.committed for array in arrays)


def _host_device() -> Any:
    """The CPU if JAX would choose an accelerator, and else None, which leaves the choice to it."""
    if _default_is_cpu():
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS has left it out
        return None


def kept_on_host(tree: _T) -> _T:
    """NumPy's results as JAX arrays: on the CPU, but free to follow any others that they meet."""
    with jax.default_device(_host_device() or jax.config.jax_default_device):  # type: ignore[attr-defined]
        return jax.device_put(tree)


def _has_rows(node: object) -> bool:
    """Such a node's `on_devices` gives it with its rows sharded, and padded with weight zero."""
    return hasattr(node, "on_devices")


def goes_to_devices(tree: object) -> bool:
    """Whether there are devices, and the tree holds nothing that only the host can read."""
    if chosen_devices() is None:
        return False
    nodes = jax.tree.leaves(tree, is_leaf=_has_rows)
    return all(isinstance(node, _NUMBERS) or _has_rows(node) for node in nodes)


def _beside(leaves: list[Any], devices: Devices | None) -> Sharding | Any:
    """Where to put NumPy arrays that will be used together with these leaves."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array):
            if hasattr(leaf.sharding, "mesh"):
                return NamedSharding(leaf.sharding.mesh, PartitionSpec())
            return leaf.sharding
    return _host_device() if devices is None else devices.mesh.devices[0]


def placed(tree: _T) -> _T:
    """`tree` in JAX arrays. Its rows are sharded over any chosen devices, and the rest joins them.

    Without rows it goes to the first of those, since all would do the same work.
    """
    devices = chosen_devices()
    if devices is not None and any(map(_has_rows, jax.tree.leaves(tree, is_leaf=_has_rows))):
        tree = jax.tree.map(
            lambda node: node.on_devices(devices) if _has_rows(node) else node,
            tree,
            is_leaf=_has_rows,
        )
    return sent_whole(tree, _beside(jax.tree.leaves(tree), devices))


def platform_of(tree: object) -> str:
    """The platform of the first array, such as "cpu"."""
    leaves = jax.tree.leaves(tree)
    return next(iter(leaves[0].devices())).platform if leaves else jax.default_backend()
