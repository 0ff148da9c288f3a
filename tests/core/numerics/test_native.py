"""The compiled products against SciPy's, and the checks that keep kernels within their arrays."""

import copy
import gc
import inspect
import weakref

import numpy as np
import pytest
import scipy.sparse
from benchmarks.fault_rigs import chain_rig

from d3lmpc_core import _native
from d3lmpc_core.numerics.arrays import Layout
from d3lmpc_core.numerics.kernels import Largest, Product

KERNELS = [name for name, _ in inspect.getmembers(_native, inspect.isclass)]


def random_matrix(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(0, 14, 2)
    dense = random.normal(size=shape) * (random.random(shape) < random.choice([0.0, 0.2, 0.9]))
    return scipy.sparse.csr_array(dense), random.normal(size=shape[1])


@pytest.mark.parametrize("odd", [1.0, np.nan, np.inf, 1e308])
def test_a_product_is_scipys_even_where_the_vector_is_not_finite(odd):
    for seed in range(60):
        matrix, vector = random_matrix(seed)
        vector[seed % 5 :: 7] = odd
        assert Product(matrix)(vector) == pytest.approx(matrix @ vector, rel=1e-12, nan_ok=True)


def test_a_rows_sum_does_not_depend_on_the_rows_beside_it():
    for seed in range(30):
        matrix, vector = random_matrix(seed)
        alone = [Product(matrix[[row]])(vector)[0] for row in range(matrix.shape[0])]
        assert Product(matrix)(vector).tolist() == alone


def test_entries_may_be_repeated_and_unsorted_and_change_afterwards():
    matrix = scipy.sparse.csr_array(([1.0, 2.0, 4.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    product = Product(matrix)
    matrix.indices[:], matrix.data[:] = 10**9, 0.0
    assert product(np.array([1.0, 10.0, 100.0])).tolist() == [502.0]


def test_a_kernel_holds_its_arrays_for_as_long_as_it_lives():
    result = np.zeros(2)
    kernel = _native.Product(
        matrix=scipy.sparse.csr_array(np.eye(2)), vector=np.array([3.0, 4.0]), result=result
    )
    watched = weakref.ref(result)
    del result
    gc.collect()
    kernel.multiply()
    assert watched().tolist() == [3.0, 4.0]
    del kernel
    assert watched() is None


@pytest.fixture(scope="module")
def arguments():
    """What a real controller binds each kind of kernel with."""
    given = {}

    def noting(name, kernel):
        def bind(**keywords):
            given[name] = keywords
            return kernel(**keywords)

        return bind

    with pytest.MonkeyPatch.context() as patch:
        for name in KERNELS:
            patch.setattr(_native, name, noting(name, getattr(_native, name)))
        chain_rig(3).learn(limits={"du_max": 1}, history=1, realtime=True)
    return given


def changed(value, **attributes):
    other = copy.copy(value)
    vars(other).update(attributes)
    return other


def spoiled(value):
    """Values that must not pass for this one."""
    yield None
    if isinstance(value, np.ndarray):
        yield value.astype(np.float32)
        yield np.zeros(value.shape, dtype=np.int8)
        yield value.ravel()[:1] if value.size > 1 else value.repeat(2)
        if value.size > 1:
            yield value.repeat(2)[::2]
    elif isinstance(value, scipy.sparse.csr_array):
        yield changed(value, indices=value.indices + value.shape[1])
        yield changed(value, indices=value.indices - value.shape[1])
        yield changed(value, indptr=value.indptr[::-1].copy())
        yield changed(value, data=value.data[1:])
        yield scipy.sparse.csr_array(scipy.sparse.vstack([value, value]))
    elif isinstance(value, Layout | Largest):
        yield changed(value, starts=value.starts[::-1].copy())
        yield changed(value, starts=value.starts[:-1])
        yield changed(value, size=1)
        if isinstance(value, Largest):
            yield changed(value, places=value.places + 1)
    elif isinstance(value, int | np.integer):
        yield -1
        yield 2**70


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_refuses_any_argument_that_does_not_fit(arguments, name):
    kernel, good = getattr(_native, name), arguments[name]
    assert isinstance(kernel(**good), kernel)
    for key, value in good.items():
        with pytest.raises(TypeError, match=key):
            kernel(**{other: own for other, own in good.items() if other != key})
        for bad in spoiled(value):
            # Only the board is bound with no length to keep to.
            if key == "board" and np.size(bad) == 1 and bad is not None:
                continue
            with pytest.raises((ValueError, TypeError, AttributeError)):
                kernel(**good | {key: bad})


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("Iteration", "planned_rows"),
        ("ActuatorMonitor", "member"),
        ("ActuatorMonitor", "signals"),
        ("DisturbanceObserver", "places"),
    ],
)
@pytest.mark.parametrize("shift", [-(10**6), 10**6, 2**32])
def test_an_index_out_of_range_is_named(arguments, name, key, shift):
    good = arguments[name]
    with pytest.raises(ValueError, match=f"{key} has an index out of range"):
        getattr(_native, name)(**good | {key: good[key] + shift})
