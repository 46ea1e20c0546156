"""One body of array code, run either by NumPy on the host or by JAX under a trace.

Compiling takes longer than fitting a small model does. So the table-level verbs run what they can
in NumPy, while the pure functions trace that very code.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property, lru_cache, partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from threadpoolctl import ThreadpoolController

from jmjax.numerics.arrays import Array, Index, PyTree
from jmjax.numerics.devices import cores, on_processor
from jmjax.numerics.forks import unless_forked

T = TypeVar("T")
CACHED_ROWS = 2**13


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    for tree in trees:
        leaves = () if type(tree) is np.ndarray else jax.tree_util.tree_leaves(tree)
        if any(type(x) is not np.ndarray and isinstance(x, jax.Array) for x in leaves):
            return jnp
    return np


class Backend(NamedTuple):
    """An array namespace with its control flow."""

    xp: Any
    while_loop: Callable[..., Any]
    fori_loop: Callable[..., Any]
    scan: Callable[..., Any]
    cond: Callable[..., Any]
    map: Callable[..., Any]  # over many like jobs, side by side: on the host's cores or a device's
    each: Callable[..., Any]  # over a few, one after the other
    # From an index, some functions and a state, to the state that the chosen function makes of it.
    switch: Callable[..., Any]

    def total(self, term: Callable[[Index], T], low: Index, high: Index) -> T:
        """The sum of some pytrees, of which there is at least one."""
        if self.xp is np:
            return jax.tree.map(lambda *x: reduce(np.add, x), *map(term, range(low, high)))
        term = jax.jit(term)  # traced once, for its shapes and for the loop
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, low))
        return lax.fori_loop(low, high, lambda k, x: jax.tree.map(jnp.add, x, term(k)), nothing)

    def when(self, test: Any, change: Callable[[T], T], state: T) -> T:
        return self.switch(self.xp.int32(test), [lambda same: same, change], state)


def _while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    while going(state):
        state = step(state)
    return state


def _fori_loop(low: int, high: int, step: Callable[[int, T], T], state: T) -> T:
    for k in range(low, high):
        state = step(k, state)
    return state


def _scan(step: Callable[[T, Any], tuple[T, Array]], state: T, inputs: Array) -> tuple[T, Array]:
    outputs = []
    for each in inputs:
        state, output = step(state, each)
        outputs.append(output)
    return state, np.array(outputs)


def _cond(test: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    return yes() if test else no()


def _traced_map(function: Callable[[Array], T], jobs: Array) -> T:
    return lax.map(function, jobs) if on_processor() else jax.vmap(function)(jobs)


def _traced_switch(index: Index, functions: Sequence[Callable[[T], T]], state: T) -> T:
    def typed(function: Callable[[T], T], old: T) -> T:
        return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), function(old), old)

    return lax.switch(index, [partial(typed, each) for each in functions], state)


def _stack(parts: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


HOST = Backend(
    np,
    _while_loop,
    _fori_loop,
    _scan,
    _cond,
    lambda f, x: _stack(in_threads(f, x)),
    lambda f, x: _stack(map(f, x)),
    lambda k, functions, state: functions[k](state),
)
TRACED = Backend(
    jnp, lax.while_loop, lax.fori_loop, lax.scan, lax.cond, _traced_map, lax.map, _traced_switch
)


def backend_of(*trees: PyTree) -> Backend:
    return TRACED if namespace(*trees) is jnp else HOST


def take(tree: PyTree, index: Any) -> PyTree:
    """Index every leaf on its first axis."""
    return jax.tree.map(lambda x: x[index], tree)


def concatenate(trees: Sequence[PyTree]) -> PyTree:
    """Join like trees along their leaves' first axis."""
    if len(trees) == 1:
        return trees[0]
    xp = namespace(trees)
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *trees)


def segment_sum(values: Array, segment: Array, count: int) -> Array:
    """Add up the rows of `values` that share a segment."""
    if namespace(values, segment) is jnp:
        return jax.ops.segment_sum(values, segment, count)
    total = np.zeros((count, *values.shape[1:]), values.dtype)
    np.add.at(total, segment, values)
    return total


def stored(tree: T) -> T:
    """Traced arrays, written to memory with their last axes running fastest.

    On a processor, XLA otherwise repeats a transposition or a product within every loop that reads
    it, and it ignores the barrier that prevents this elsewhere.
    """

    def in_order(x: Array) -> Array:
        return with_layout_constraint(x, Layout(tuple(range(x.ndim)))) if x.size and x.ndim else x

    return lax.platform_dependent(
        tree, cpu=partial(jax.tree.map, in_order), default=lax.optimization_barrier
    )


def on_device(tree: T) -> T:
    """A copy of an immutable record for compiled code, made once for each device."""
    return _on_device(tree, jax.default_device.value, in_double_precision())


@lru_cache(16)
def _on_device(tree: T, *settings: Any) -> T:
    return jax.device_put(tree)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(cores(), "jmjax")


_thread = threading.local()


def in_worker() -> bool:
    return getattr(_thread, "busy", False)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep `in_threads` to the thread that calls it."""
    before, _thread.busy = in_worker(), True
    try:
        yield
    finally:
        _thread.busy = before


@contextmanager
def watched_by(watcher: Callable[[int, int], None]) -> Iterator[None]:
    """Tell a function how many jobs this thread's `in_threads` has added, and how many are done."""
    _thread.watcher = watcher
    try:
        yield
    finally:
        _thread.watcher = None


def is_watched() -> bool:
    return getattr(_thread, "watcher", None) is not None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def quiet_blas() -> AbstractContextManager[Any]:
    """Keep NumPy's BLAS to one thread. Its products here are small, and after each its threads
    would spin on the cores that the likelihood needs.

    The limit is the whole process's, so only the main thread can be sure to undo it.
    """
    main = threading.current_thread() is threading.main_thread()
    return _blas().limit(limits=1) if main else nullcontext()


def in_double_precision() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


@contextmanager
def all_digits(double: bool) -> Iterator[None]:
    """Double or single precision. Accelerators would multiply single matrices in less than that."""
    products = nullcontext() if double else jax.default_matmul_precision("highest")
    with jax.enable_x64(double), products:
        yield


def in_threads(function: Callable[[Any], T], jobs: Sequence[Any]) -> list[T]:
    """Map over jobs on every core. NumPy and compiled kernels both release the interpreter."""
    if len(jobs) < 2 or in_worker():
        return [function(job) for job in jobs]
    tell = _thread.watcher if is_watched() else lambda added, done: None
    tell(len(jobs), 0)
    x64, device = in_double_precision(), jax.default_device.value
    queue = deque(enumerate(jobs))
    results: dict[int, T] = {}

    def work() -> None:
        try:
            # These settings are all per thread.
            with (
                one_thread(),
                all_digits(x64),
                jax.default_device(device),
                np.errstate(all="ignore"),
                unless_forked(),
            ):
                while True:
                    try:
                        k, job = queue.popleft()
                    except IndexError:
                        return
                    results[k] = function(job)
                    tell(0, 1)
        finally:
            queue.clear()  # so that an error or an interrupt stops the others too

    others = [_pool(os.getpid()).submit(work) for _ in range(min(cores(), len(jobs)) - 1)]
    work()
    for other in others:
        if not other.cancel():
            other.result()
    return [results[k] for k in range(len(jobs))]


def in_slices(xp: Any, function: Callable[[slice], T], rows: int) -> list[T]:
    """Map over stretches of some rows: in NumPy, a cache's worth at a time on every core."""
    size = CACHED_ROWS if xp is np else max(rows, 1)
    return in_threads(function, [slice(k, k + size) for k in range(0, max(rows, 1), size)])


@cache
def kernel_options(lightly: bool = False) -> dict[str, Any]:
    """Compiler options for jmjax's own kernel alone, less those that this XLA does not know.

    Together they halve its compilation, and stop XLA splitting small loops and products among
    threads. Optimising `lightly` halves it again, for code that then takes twice as long to run.
    Vectors keep their usual width: at 512 bits, LLVM never finishes compiling some small products.
    """
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        # None: its reductions are slow at these sizes, and its fused products have given `nan`.
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_multi_thread_eigen": False,
        # On a GPU, trying many forms of each product takes longer than the best would ever save.
        "xla_gpu_autotune_level": 0,
        "xla_gpu_enable_triton_gemm": False,
    }
    wanted |= {"xla_backend_optimization_level": 1} if lightly else {}
    probe = jax.jit(lambda x: x).lower(np.float32(0))
    while wanted:
        try:
            probe.compile(wanted)
            return wanted
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in wanted.items() if name not in str(error)}
            wanted = known if len(known) < len(wanted) else {}
    return {}


class Compiled:
    """A jitted function. For calls from the host, `outermost` is the same with `kernel_options`,
    and `briefly` is for one that will not run for long enough to repay its full optimisation."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.function, self.options = function, options
        self.nested = jax.jit(function, **options)

    @cached_property
    def outermost(self) -> Any:
        return jax.jit(self.function, compiler_options=kernel_options(), **self.options)

    @cached_property
    def briefly(self) -> Any:
        return jax.jit(self.function, compiler_options=kernel_options(True), **self.options)

    def on(self, backend: Backend, briefly: bool = False) -> Callable[..., Any]:
        if backend is not HOST:
            return self.nested
        return self.briefly if briefly else self.outermost


def is_traced(tree: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))
