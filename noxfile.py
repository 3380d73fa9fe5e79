"""`nox` runs the quick sessions, and `nox -l` lists them all."""

import os
import re
import shutil
import subprocess
import tempfile
import tomllib
from contextlib import contextmanager
from pathlib import Path

import nox

nox.options.sessions = ["lint", "typecheck", "docs", "numpy", "jax", "cupy"]
ROOT = Path(__file__).parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
FLIGHTS = str(ROOT / "docs" / "examples" / "flights.py")
TORCH = "torch==2.13.0"

# What a user of each extra would do first, and what else that user would have installed.
FIRST_USES = {
    "cli": (
        "import quantboot._cli.output, sys; from quantboot.__main__ import main;"
        "sys.argv[1:] = ['--version']; main()",
        [],
    ),
    "dask": ("import dask.array as da; qb.quantile_ci(da.arange(99, chunks=9))", []),
    "frames": (
        "import polars as pl; x = pl.DataFrame({'x': range(99), 'v': [0, 1, 1] * 33});"
        "qb.compare(x, value='x', variant='v', control=0);"
        "qb.compare(x.lazy(), value='x', variant='v', control=0)",
        ["polars"],
    ),
    "ibis": (
        "import ibis; x = ibis.memtable({'x': range(99), 'v': [0, 1, 1] * 33});"
        "qb.compare(x, value='x', variant='v', control=0)",
        ["ibis-framework[duckdb]"],
    ),
    "jax": ("import jax; jax.jit(qb.quantile_ci)(jax.numpy.arange(99))", []),
    "plot": ("qb.plot(qb.quantile_diff_ci(range(99), range(99)))", []),
    "progress": ("qb.reference.quantile_ci(range(99), progress=True)", []),
    "examples": (f"import runpy; runpy.run_path({FLIGHTS!r}, run_name='__main__')", []),
}


def suite(session, *backends):
    """The full suite on these backends, or with none the quick subset."""
    options = [f"--backend={backend}" for backend in backends]
    session.run("pytest", "-n", "auto", *options, *session.posargs)


@nox.session
def lint(session):
    session.install("ruff")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")


@nox.session
def typecheck(session):
    session.install("-e", ".[test,jax]", "mypy")
    session.run("mypy")


@nox.session
def docs(session):
    """Build the manual in build/site. Any warning, such as a broken link, fails it."""
    session.install(".[docs]")
    session.run("zensical", "build", "--strict", "--clean")


@nox.session
def coverage(session):
    """Line and branch coverage of the default suite, which leaves out JAX, CuPy and PyTorch."""
    session.install("-e", ".[test]", "pytest-cov")
    session.run(
        "pytest", "-n", "auto", "--full", "--cov", "--cov-report=term-missing", *session.posargs
    )


@nox.session
def numpy(session):
    """NumPy, array-api-strict with its extra devices, Dask, DuckDB, Polars and the docs."""
    session.install("-e", ".[test]")
    suite(session, "numpy", "strict", "strict-float32")


@nox.session
def jax(session):
    """Both precisions, on two CPU devices."""
    session.install("-e", ".[test,jax]")
    suite(session, "jax32")
    suite(session, "jax64")


@nox.session
def cupy(session):
    """The whole suite on a GPU. Without one, on a double, and our kernels through NVRTC."""
    cuda = cuda_version()
    session.install("-e", ".[test]", *cupy_wheels(cuda))
    suite(session, "cupy")
    if cuda is None:
        session.warn("No GPU was found, so nothing ran on one.")
        suite(session, "cupy-double")


@nox.session
def torch(session):
    """On the CPU, and on CUDA where there is a GPU."""
    session.install("-e", ".[test]", TORCH)
    suite(session, "torch", *(["torch-cuda"] if cuda_version() else []))


@nox.session
def spark(session):
    """`compare` on local PySpark, directly and through Spark Connect. It needs Java."""
    session.install("-e", ".[test]", "pyspark[connect]>=4")
    session.run("pytest", "--full", "tests/frames/test_spark.py", *session.posargs)


@nox.session
def postgres(session):
    """Every test of tables on Ibis, over DuckDB and over a PostgreSQL that it starts."""
    session.install("-e", ".[test]", "psycopg[binary]")
    tests = "tests/frames", "tests/api/test_combinations.py"
    with postgres_server(session) as env:
        session.run("pytest", "-n", "auto", *tests, "-k", "ibis", *session.posargs, env=env)


@nox.session
@nox.parametrize("version", ["newest", "26.1"])
def clickhouse(session, version):
    """Every test of lazy tables on ClickHouse, embedded by chDB. 26.1 parses floats inexactly."""
    chdb = [] if version == "newest" else ["chdb==4.1.7", "chdb-core==26.1.0"]
    session.install("-e", ".[test]", "clickhouse-connect[chdb]>=1.14", *chdb)
    tests = "tests/frames", "tests/api/test_combinations.py"
    options = "-n", "auto", "-k", "clickhouse", *session.posargs
    session.run("pytest", *tests, *options, env={"QUANTBOOT_CLICKHOUSE": "1"})


@nox.session
def postgres_rows(session):
    """The queries made and the rows fetched on PostgreSQL, at 1e6 and 1e7 events."""
    session.install("-e", ".[test]", "psycopg[binary]")
    with postgres_server(session) as env:
        session.run("python", "-m", "benchmarks.warehouse", env=env)


@nox.session
def sanitize(session):
    """The kernel's tests under AddressSanitizer and UBSan, which need GCC on Linux."""
    flags = "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv -g"
    build = {"CC": "gcc", "CFLAGS": flags, "LDFLAGS": flags, "QUANTBOOT_KERNEL": "portable"}
    session.install(".", "dask[array]", "hypothesis", "pytest", env=build)
    runtime = session.run("gcc", "-print-file-name=libasan.so", external=True, silent=True).strip()
    # Python frees little at exit, and its own allocator would hide an overrun.
    checks = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    checks["PYTHONPATH"] = ""  # or another build of the kernel could be found first
    tests = "tests/selection/test_kernel.py", "tests/selection/test_select.py"
    session.run("pytest", "--full", "--capture=sys", *tests, *session.posargs, env=checks)


@nox.session
def benchmarks(session):
    """Time and memory beside each peer. `-- targets peers` runs only some."""
    session.install("-e", ".[test,jax]", "psutil")
    session.run("python", "-m", "benchmarks", *session.posargs)


@nox.session
def device(session):
    """Check and time CuPy, PyTorch and JAX on a GPU, in under nine minutes."""
    if (cuda := cuda_version()) is None:
        session.error("No GPU was found.")
    session.install("-e", ".[test]", "torch", f"jax[cuda{min(cuda, 13)}]", *cupy_wheels(cuda))
    session.run("python", "-m", "benchmarks.device", *session.posargs)


@nox.session
def paper(session):
    """Reproduce the paper, and the coverage studies that go past it."""
    session.install("-e", ".[test]")
    session.run("python", "-m", "studies", *session.posargs)


@nox.session
def lowest(session):
    """The oldest version of each dependency that pyproject.toml allows."""
    extras = PROJECT["optional-dependencies"]
    declared = PROJECT["dependencies"] + [r for each in extras.values() for r in each if ">=" in r]
    session.install("-e", ".[test,jax]", *(r.replace(">=", "==") for r in declared))
    session.install("pyparsing<3.2")  # later ones warn of what the oldest Matplotlib does
    suite(session)
    suite(session, "jax32")


@nox.session(python="3.13")
def newest(session):
    """The newest JAX, on the newest Python that the project has been run on."""
    session.install("--upgrade", "-e", ".[test,jax]")
    suite(session)
    suite(session, "jax32")


@nox.session
def package(session):
    """Build, and use each way of installing from outside the checkout."""
    folder = Path(session.create_tmp()).resolve()
    shutil.rmtree(folder)
    session.install("build")
    session.run(
        "python", "-m", "build", "--outdir", folder, silent=True
    )  # the wheel from the sdist
    (wheel,), (sdist,) = folder.glob("*-abi3-*.whl"), folder.glob("*.tar.gz")
    main_job = "print(qb.quantile_diff_ci(range(99_999), range(9, 99_999), 0.9))"
    example, no_compiler = FIRST_USES["examples"][0], {"CC": "no-such-compiler"}

    def has_kernel(expected):
        module = "quantboot._backends.numpy"
        return f"; from {module} import compiled; assert bool(compiled) is {expected}"

    has_cuda_source = (
        "from importlib.resources import files;"
        "assert '__global__' in (files(qb) / '_cuda' / 'kernels.cu').read_text('utf-8')"
    )

    def program(name):
        scripts = os.pathsep.join(str(folder / "venv" / each) for each in ("bin", "Scripts"))
        return shutil.which(name, path=scripts)

    def use(script, *requirements, env=None):
        session.run("python", "-m", "venv", "--clear", folder / "venv")
        python = program("python")
        session.run(
            python, "-m", "pip", "install", *requirements, env=env, external=True, silent=True
        )
        checks = f"import quantboot as qb; {has_cuda_source}; {script}"
        session.run(python, "-c", checks, external=True)

    def find_the_regression():
        arguments = "compare", "gate/old", "gate/new", "-q", "0.95", "--margin", "15%"
        report = session.run(
            program("quantboot"), *arguments, external=True, silent=True, success_codes=[1]
        )
        if "Verdict: fail (1 fail, 1 pass)" not in report:
            session.error(report)

    with session.chdir(folder):
        shutil.copytree(ROOT / "docs" / "examples" / "gate", "gate")
        # After a name and extras, pip takes a git URL only if it has a host.
        git_url = ROOT.as_uri().replace("file://", "git+file://localhost", 1)
        for url in (wheel.as_uri(), git_url):
            for env in (None, no_compiler):
                is_compiled = env is None or url == wheel.as_uri()
                use(example + has_kernel(is_compiled), f"quantboot[cli,examples] @ {url}", env=env)
                find_the_regression()
        use(main_job + has_kernel(False), "--no-cache-dir", sdist, env=no_compiler)
        use(main_job + has_kernel(True), wheel, "mypy")
        script = shutil.copy(ROOT / "tests" / "typed_user.py", folder)
        session.run(program("mypy"), "--strict", "--config-file=", script, external=True)
        for extra, (script, others) in FIRST_USES.items():
            use(script, f"{wheel}[{extra}]", *others)


@nox.session(python="3.11")
@nox.parametrize("builder", ["3.12", "3.13"])
def wheel(session, builder):
    """The kernel's tests on the oldest Python, with a wheel that a later one built."""
    folder = Path(session.create_tmp()).resolve()
    shutil.rmtree(folder)
    build = f"python{builder}", "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, "."
    session.run(*build, env={"QUANTBOOT_KERNEL": "portable"}, external=True, silent=True)
    (built,) = folder.glob("*-abi3-*.whl")
    session.install("--force-reinstall", built, "hypothesis", "pytest")
    # With PYTHONPATH, another build of the kernel could be found first.
    session.run("pytest", "--full", "tests/selection/test_kernel.py", env={"PYTHONPATH": ""})


@contextmanager
def postgres_server(session):
    """A server in a temporary folder, with a socket there and no port. Yields where it is."""
    # Debian keeps the server's programs off the path.
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    initdb = shutil.which("initdb", path=os.pathsep.join([os.environ["PATH"], *debian]))
    if initdb is None:
        session.error("PostgreSQL is missing. Install `postgresql` from Debian or conda-forge.")
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = Path(initdb).with_name(program), "--pgdata=data", *arguments
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--username=owner", "--auth=trust", "--encoding=UTF8", "--locale=C")
        options = f"-c listen_addresses='' -c unix_socket_directories='{folder}' -c fsync=off"
        run("pg_ctl", "start", "--log=log", f"--options={options} -c port=5432")
        try:
            yield {"QUANTBOOT_POSTGRES": folder}
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


def cuda_version():
    """The newest major version of CUDA that the driver supports, or None without a GPU."""
    if not shutil.which("nvidia-smi"):
        return None
    report = subprocess.run(["nvidia-smi"], capture_output=True, text=True, check=False).stdout
    found = re.search(r"CUDA(?: UMD)? Version: *(\d+)", report)
    return int(found[1]) if found else None


def cupy_wheels(cuda):
    """With a GPU, CuPy and the CUDA libraries. Without one, only what compiling a kernel needs."""
    if cuda is None:
        return ["cupy-cuda13x>=14.1", "nvidia-cuda-nvrtc==13.*", "nvidia-cuda-runtime==13.*"]
    return [f"cupy-cuda{min(cuda, 13)}x[ctk]>=14.1"]
