import ctypes
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hybridest.arrays import Matrix, StateVector
from hybridest.native import matrices, solving
from hybridest.native.exponents import decay, rough_log2
from hybridest.native.kernels import entry
from hybridest.native.quads import load, pointer, splat, store
from hybridest.native.record import Record, promise_small


@entry
def everything(a, m, v, w, out, vectors):
    matrices.multiply(out[0], a, m)
    matrices.sandwich(out[1], a, m, out[5])
    matrices.transpose(out[2], a)
    matrices.copy(out[3], m)
    spread = matrices.quadratic(m, w, vectors[0])
    matrices.joseph(out[3], v, w, 0.7, vectors[0], vectors[1])
    matrices.copy(out[4], m)
    matrices.copy(out[5], a)
    matrices.copy(vectors[1], v)
    return spread, solving.solve(out[5], out[4], vectors[1], len(a))


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 12])
def test_tiled_arithmetic_equals_numpy(size):
    rng = np.random.default_rng(0)
    (a, m), (v, w) = rng.normal(size=(2, size, size)), rng.normal(size=(2, size))
    m, out, vectors = m @ m.T, np.zeros((6, size, size)), np.zeros((2, size))
    spread, determinant = everything(a, m, v, w, out, vectors)
    keep = np.eye(size) - np.outer(v, w)
    expected = (
        a @ m,
        a.T @ m @ a,
        a.T,
        keep @ m @ keep.T + 0.7 * np.outer(v, v),
        np.linalg.solve(a, m),
    )
    np.testing.assert_allclose(out[:5], expected, atol=1e-9)
    np.testing.assert_allclose(vectors[1], np.linalg.solve(a, v))
    assert (spread, determinant) == pytest.approx((w @ m @ w, np.linalg.det(a)))


def run_cached(value=1, **options):
    """What a new process prints: whether it compiled a kernel, and the kernel's value."""
    head = "from hybridest.native.kernels import entry, kernel\n"
    Path("hybridest_outer.py").write_text(
        head + "from hybridest_inner import inner\n@entry\ndef outer():\n    return inner()\n"
    )
    Path("hybridest_inner.py").write_text(head + f"@kernel\ndef inner():\n    return {value}\n")
    program = (
        "from hybridest.native.notices import compile_listeners as c\n"
        "c.append(lambda: print('compiled'))\nfrom hybridest_outer import outer\nprint(outer())"
    )
    env = os.environ | {"HYBRIDEST_CACHE": "cache"}
    command = [sys.executable, "-B", "-c", program]
    return subprocess.check_output(command, env=env, text=True, **options).split()


def test_the_cache_is_used_and_follows_a_callee_in_another_file():
    assert [run_cached(v) for v in (1, 1, 2)] == [["compiled", "1"], ["1"], ["compiled", "2"]]


def test_a_new_comment_compiles_nothing():
    assert [run_cached(v) for v in ("1", "(1)  # one")] == [["compiled", "1"], ["1"]]


def test_a_damaged_kernel_is_compiled_again_and_replaced():
    run_cached()
    (file,) = Path("cache").rglob("*.bin")
    content = bytearray(file.read_bytes())
    code = content.find(b"\x7fELF") % len(content)
    content[code + 64 : code + 320] = bytes(len(content[code + 64 : code + 320]))
    file.write_bytes(content)
    assert [run_cached(), run_cached()] == [["compiled", "1"], ["1"]]


def obey_permissions():
    """Root writes anywhere until it gives up CAP_DAC_OVERRIDE."""
    drop_capability, override = 24, 1
    if os.geteuid() == 0 and sys.platform == "linux":
        ctypes.CDLL(None).prctl(drop_capability, override, 0, 0, 0)


def test_a_filled_cache_that_is_read_only_is_used():
    run_cached()
    paths = [Path("cache"), *Path("cache").rglob("*")]
    for path in paths:
        path.chmod(0o555)
    try:
        if not subprocess.run(["touch", "cache/probe"], preexec_fn=obey_permissions).returncode:
            pytest.skip("this user cannot be kept from writing")
        assert run_cached(1, preexec_fn=obey_permissions) == ["1"]
        assert run_cached(2, preexec_fn=obey_permissions) == ["compiled", "2"]
    finally:
        for path in paths:
            path.chmod(0o755)


@entry
def walk(table, flags, start, stop, step):
    total = 0.0
    for k in range(start, stop, step):
        row = table[k] if flags[k] else table[0]
        flags[k] = not flags[k]
        for column in range(len(row)):
            total = total / 2 + row[column, 1] + table[k, column, 0] * row.size
    return total


@pytest.mark.parametrize(
    "bounds", [(0, 7, 1), (6, -1, -1), (1, 7, 4), (6, 0, -4), (3, 3, 1), (5, 2, 1)]
)
def test_loops_and_indices_compile_to_what_python_does(bounds):
    table = np.random.default_rng(0).normal(size=(7, 3, 5))
    ours, theirs = np.arange(7) % 3 > 0, np.arange(7) % 3 > 0
    assert walk(table, ours, *bounds) == pytest.approx(walk.py_func(table, theirs, *bounds))
    assert ours.tolist() == theirs.tolist()


def test_a_kernel_that_raises_is_refused():
    @entry
    def complain():
        raise ValueError

    with pytest.raises(Exception, match="a kernel cannot raise"):
        complain()


@entry
def exponents(x, decays, logarithms):
    for at in range(0, len(x), 4):
        store(pointer(decays), at, decay(splat(0.0) - load(pointer(x), at)))
        store(pointer(logarithms), at, rough_log2(load(pointer(x), at)))


def test_exponentials_and_logarithms_equal_numpys():
    x = np.r_[np.geomspace(1e-300, 1e300, 2000), np.linspace(0.1, 699, 1998), np.inf, np.nan]
    decays, logarithms = np.ones((2, len(x)))
    exponents(x, decays, logarithms)
    np.testing.assert_allclose(decays, np.where(x < 700, np.exp(-x), 0), rtol=1e-15)
    np.testing.assert_allclose(logarithms[:-2], np.log2(x[:-2]), rtol=0, atol=2e-9)


class Scaled(Record, copies=1):
    copies: int
    x: StateVector


@pytest.mark.parametrize("copies, size, small", [(1, 4, True), (2, 4, False), (1, 8, False)])
def test_only_a_record_with_the_promised_numbers_is_small(copies, size, small):
    assert promise_small(Scaled(copies=copies, x=np.zeros(size))) == small


def test_a_promise_cannot_be_broken_later():
    promise_small(record := Scaled(copies=1, x=np.zeros(4)))
    record.x = np.ones(4)
    with pytest.raises(TypeError, match="x cannot change"):
        record.x = np.ones(8)


def test_the_two_forms_of_an_entry_stay_apart_when_other_processes_compiled_them():
    Path("hybridest_forms.py").write_text(
        "import numpy as np\nfrom hybridest.arrays import StateVector\n"
        "from hybridest.native.kernels import entry, small_entry\n"
        "from hybridest.native.record import Record\n"
        "from hybridest.native.indirect import address_for\n"
        "class Holder(Record):\n    x: StateVector\n"
        "def size(holder):\n    return len(holder.x)\n"
        "general, small, eight = entry(size), small_entry(size), Holder(x=np.zeros(8))\n"
    )
    both = "small(eight), general(eight), address_for(small, eight) == address_for(general, eight)"
    printed = [
        subprocess.check_output(
            [sys.executable, "-B", "-c", f"from hybridest_forms import *; print({calls})"],
            env=os.environ | {"HYBRIDEST_CACHE": "cache"},
            text=True,
        ).split()
        for calls in ("general(eight)", "small(eight)", both)
    ]
    assert printed == [["8"], ["4"], ["4", "8", "False"]]


class Paired(Record, equal_axes=[(1, "left right")]):
    left: Matrix
    right: Matrix


@entry
def last_of_both(paired):
    return paired.left[1, 2] + paired.right[2, 2]


def test_axes_that_are_said_to_be_equal_must_be():
    paired = Paired(left=np.arange(6.0).reshape(2, 3), right=10 * np.arange(9.0).reshape(3, 3))
    assert last_of_both(paired) == 85
    with pytest.raises(TypeError, match="equally long"):
        Paired(left=np.zeros((2, 3)), right=np.zeros((2, 4)))
    with pytest.raises(TypeError, match="equally long"):
        paired.left = np.zeros((2, 4))


@entry
def spread(m, covariance, offset):
    matrices.add_spread(m, 0.3, covariance, offset)


@pytest.mark.parametrize("size", [4, 8])
def test_a_spread_is_added_as_numpy_would(size):
    m, covariance, offsets = np.random.default_rng(0).normal(size=(3, size, size))
    expected = m + 0.3 * (covariance + np.outer(offsets[0], offsets[0]))
    spread(m, covariance, offsets[0])
    np.testing.assert_allclose(m, expected, atol=1e-14)
