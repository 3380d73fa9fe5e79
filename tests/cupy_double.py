"""A test double for CuPy that computes with NumPy, so that the adapter's logic runs with no GPU.

It shows nothing about CUDA kernels. It does hold a caller to CuPy's rules: host and device arrays
do not mix, work happens on the current device, and every wait for the device is counted. It has
only the functions listed here, each read against CuPy 14.2. Where the real package is installed,
every call must also fit the real function's signature. Our elementwise kernels are written and
kept, and their twins compute their values. It cannot run `kernels.cu`, so it sorts.
"""

import inspect
import operator
import sys
import threading
from importlib.util import find_spec
from numbers import Number
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.special

UFUNCS = """abs ceil copysign exp expm1 floor isfinite isinf isnan log log1p log2 maximum minimum
sign sin sqrt arccos arccosh arcsin arcsinh arctan arctan2 arctanh invert left_shift power
right_shift"""
#: These take a device array first, and fail on a scalar.
ROUTINES = """all any argsort ascontiguousarray broadcast_to concatenate count_nonzero cumprod
cumsum flip full_like max min moveaxis ones_like reshape roll round searchsorted
stack sum take_along_axis where zeros_like"""
CREATORS = "arange empty full ones zeros"
#: CuPy takes these from NumPy.
SHARED = """bool_ complex64 complex128 complexfloating dtype finfo float16 float32 float64 floating
iinfo inf int8 int16 int32 int64 integer intp isdtype issubdtype nan uint8 uint16 uint32 uint64"""
BINARY = "add sub mul matmul truediv floordiv mod pow and or xor lshift rshift"

#: The real package and its `ndtr`, which import without a driver, or None.
real = real_ndtr = None
#: What has made the host wait for the device, oldest first.
waits = []
#: The shape of each array that was sorted.
sorts = []
#: The names of the functions whose calls were checked against the real package.
checked = set()
#: For each kernel of ours that was launched, CUDA source that declares its variables as CuPy does.
kernel_sources = set()


class _Current(threading.local):
    def __init__(self):
        self.ids = [0]


_current = _Current()


class Device:
    __hash__ = None

    def __init__(self, device=None):
        self.id = _current.ids[-1] if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        _current.ids.append(self.id)
        return self

    def __exit__(self, *error):
        _current.ids.pop()


class ndarray:
    __module__ = "cupy"
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, values, device=None):
        self._values, self.device = np.asarray(values), Device(device)

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[row] for row in range(len(self)))

    def __repr__(self):
        return repr(self.get())

    def __reduce__(self):
        return ndarray, (self.get(),)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, ndarray) for part in parts):
            return ndarray(self._values[index], self.device)  # a view launches no kernel
        _note_masks(index)
        return _launch(operator.getitem, self, index)

    def __setitem__(self, index, value):
        _note_masks(index)
        _unwrap(self)[_unwrap(index)] = _unwrap(value)

    def get(self):
        waits.append("get")
        return self._values.copy()

    def astype(self, dtype, copy=True):
        if not copy and self.dtype == dtype:
            return self
        return _launch(np.ndarray.astype, self, dtype)

    def copy(self, order="C"):
        with self.device:
            return _launch(np.ndarray.copy, self, order)

    def view(self, dtype):
        return ndarray(self._values.view(dtype), self.device)

    def ravel(self):
        return self.reshape(-1)

    def reshape(self, *shape):
        return _launch(np.ndarray.reshape, self, *shape)

    def sort(self, axis=-1, kind=None):
        values = _unwrap(self)
        if not values.flags.c_contiguous:
            raise NotImplementedError("Sorting non-contiguous array is not supported.")
        sorts.append(self.shape)
        is_radix_sort = values.ndim == 1 and values.dtype.kind == "f"
        leading = np.count_nonzero(np.isnan(values) & np.signbit(values)) if is_radix_sort else 0
        values.sort(axis, kind)
        if leading:  # NaNs with the sign bit set come first
            values[:] = np.roll(values, leading)


def _note_masks(index):
    """CuPy reads back how many flags of a mask are set, even to assign one value."""
    for part in index if isinstance(index, tuple) else (index,):
        if isinstance(part, ndarray) and part.dtype == bool:
            waits.append("boolean index")


def _unwrap(argument):
    if isinstance(argument, list | tuple):
        return type(argument)(map(_unwrap, argument))
    is_plain = type(argument) in (bool, int, float) or isinstance(argument, np.generic)
    if isinstance(argument, np.ndarray | Number) and not is_plain:
        raise TypeError(f"Unsupported type {type(argument)}")
    if not isinstance(argument, ndarray):
        return argument
    if argument.device != Device():
        raise ValueError(f"The array is on {argument.device}, but {Device()} is current.")
    return argument._values


def _launch(function, *args, **kwargs):
    with np.errstate(all="ignore"):
        result = function(*_unwrap(args), **{key: _unwrap(kwargs[key]) for key in kwargs})
    return tuple(map(ndarray, result)) if isinstance(result, tuple) else ndarray(result)


def _add_operators():
    def define(name, function):
        setattr(ndarray, f"__{name}__", lambda *args: _launch(function, *args))

    def read(kind):
        def convert(self):
            waits.append(kind.__name__)
            return kind(self._values)

        setattr(ndarray, f"__{kind.__name__}__", convert)

    for name in [*BINARY.split(), "lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]:
        define(name, getattr(operator, f"__{name}__"))
    for name in BINARY.split():
        define(f"r{name}", lambda a, b, name=name: getattr(operator, f"__{name}__")(b, a))
    for kind in (bool, int, float):
        read(kind)


_add_operators()


def XORWOW(seed=None, *, size=-1):
    return np.random.PCG64(seed)


class Generator:
    """Its state lives on the device that was current when it was made."""

    def __init__(self, bit_generator):
        self._generator, self._device = np.random.Generator(bit_generator), Device()

    def random(self, size=None):
        return self._draw(self._generator.random, size)

    def standard_normal(self, size=None):
        return self._draw(self._generator.standard_normal, size)

    def _draw(self, sampler, size):
        if self._device != Device():
            raise RuntimeError("This Generator state is allocated in a different device")
        return _launch(sampler, size)


class CompileException(Exception):
    pass


class ElementwiseKernel:
    """It checks and records a launch, and computes nothing."""

    def __init__(self, in_params, out_params, operation, name, preamble, reduce_dims):
        self._params = [each.split() for each in f"{in_params}, {out_params}".split(", ")]
        self._operation = operation

    def __call__(self, *arguments):
        from quantboot._backends.cuda_source import C_TYPES

        _unwrap(arguments)
        shape, variables = arguments[-1].shape, []
        for (*raw, dtype, name), x in zip(self._params, arguments, strict=True):
            if isinstance(x, ndarray):
                assert x.dtype == dtype
                assert x.ndim == len(shape) if raw else np.broadcast_shapes(x.shape, shape) == shape
            kind = C_TYPES[dtype]
            table = f"const CArray<{kind}, {len(shape)}, false, true> {name}"
            variables.append(table if raw else f"{'const ' * name.startswith('in')}{kind}& {name}")
        signature = ", ".join([*variables, f"CIndexer<{len(shape)}> _ind"])
        kernel_sources.add(f"({signature}) {{\n{self._operation}\n}}")


def _compute_kernels_by_their_twins():
    from quantboot._backends import backend_for
    from quantboot._backends import cupy as adapter

    launch = adapter.run_as_kernel

    def run_as_kernel(function, call):
        returned = launch(function, call)
        outputs = returned if isinstance(returned, tuple) else (returned,)
        twins = adapter.run_in_steps(function, call, backend_for(outputs[0]).without_kernels())
        for output, twin in zip(outputs, twins if outputs is returned else (twins,), strict=True):
            assert output.dtype == twin.dtype
            output[...] = twin
        return returned

    adapter.run_as_kernel = run_as_kernel
    adapter.CupyBackend.runs_cuda_kernels = False  # The double has no device memory.


def default_rng(seed=None):
    return Generator(XORWOW(seed))


def asarray(a, dtype=None):
    """An array on the current device."""
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=False)
    values = np.array(a, dtype)
    if values.dtype.kind not in "biufc" and values.dtype.name != "bfloat16":
        raise ValueError(f"Unsupported dtype {values.dtype}")
    return ndarray(values.astype(values.dtype.newbyteorder("="), copy=False))


def _array(obj, dtype=None, copy=True):
    return asarray(obj, dtype).copy() if copy else asarray(obj, dtype)


def to_numpy(array):
    """The values, for a test to look at. This is not counted as a wait."""
    return array._values.copy()


def _sort(a, axis=-1, kind=None):
    ordered = a.copy()
    ordered.sort(axis, kind)
    return ordered


def _take(a, indices, axis=None):
    return _launch(np.take, a, indices, axis, mode="wrap")


def _result_type(*kinds):
    return np.result_type(*(kind.dtype if isinstance(kind, ndarray) else kind for kind in kinds))


def _kernel(name, needs_array=False):
    def call(*args, **kwargs):
        arrays = args[0] if name in ("concatenate", "stack") else args[:1]
        if needs_array and not all(isinstance(array, ndarray) for array in arrays):
            raise TypeError(f"cupy.{name} needs a device array, not {type(args[0])}.")
        return _launch(getattr(scipy.special if name == "ndtr" else np, name), *args, **kwargs)

    return call


def _held_to(model, name, function):
    """``function``, refusing the arguments that the real ``model`` would."""
    if model is None:
        return function
    if isinstance(model, real.ufunc):
        inputs = (inspect.Parameter(f"x{at}", 0) for at in range(model.nin))  # positional only
        signature = inspect.Signature(inputs)
    else:
        signature = inspect.signature(model)

    def call(*args, **kwargs):
        signature.bind(*args, **kwargs)
        checked.add(name)
        return function(*args, **kwargs)

    return call


def _module(name, **members):
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(members)
    return module


def install():
    """Make ``import cupy`` give the double, under the real array-api-compat."""
    global real, real_ndtr
    if getattr(sys.modules.get("cupy"), "ndarray", None) is ndarray:
        return
    if find_spec("cupy"):
        import cupy as real
        from cupyx.scipy.special import ndtr as real_ndtr

        real.random.Generator = real.random.Generator  # imported lazily, by the package's name

    functions = {
        **{name: _kernel(name) for name in f"{UFUNCS} {CREATORS}".split()},
        **{name: _kernel(name, needs_array=True) for name in ROUTINES.split()},
    }
    functions.update(
        array=_array, asarray=asarray, result_type=_result_type, sort=_sort, take=_take
    )
    _module(
        "cupy",
        __version__="14.2.0",
        ndarray=ndarray,
        ElementwiseKernel=ElementwiseKernel,
        cuda=_module(
            "cupy.cuda",
            Device=Device,
            get_current_stream=lambda: SimpleNamespace(ptr=0),
            device=_module("cupy.cuda.device", Device=Device),
            compiler=SimpleNamespace(CompileException=CompileException),
        ),
        random=_module("cupy.random", Generator=Generator, XORWOW=XORWOW, default_rng=default_rng),
        **{name: getattr(np, name) for name in SHARED.split()},
        **{name: _held_to(real and getattr(real, name), name, f) for name, f in functions.items()},
    )
    _module("cupyx")
    _module("cupyx.scipy.special", ndtr=_held_to(real_ndtr, "ndtr", _kernel("ndtr")))
    for unused in ("cupyx.scipy", "array_api_compat.cupy.fft", "array_api_compat.cupy.linalg"):
        _module(unused)
    sys.modules["cupyx.scipy.sparse"] = None  # Dask looks for it
    _compute_kernels_by_their_twins()
