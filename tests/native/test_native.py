import ctypes
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hybridest.native import matrices
from hybridest.native.kernels import entry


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
    return spread, matrices.solve(out[5], out[4], vectors[1], len(a))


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
