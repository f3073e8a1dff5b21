"""Python commands that start as forks of a server which has already imported torch and elmix.

Imports take most of a short command's time. After `install`, `subprocess.Popen` hands each
`python [-u] SCRIPT` and `python [-u] -m MODULE` to the server. The result is a real child of the
caller, with its own arguments, folder, environment, streams and exit code, and it starts its own
ranks in the same way.

A command starts cold, as a user's does, if it has other flags (such as -c), if TEST_COLD is set, if
OMP_NUM_THREADS is not 1, or if this is not Linux. Start cold to test what is imported, what is read
at import or what happens as Python exits, or to give each rank a hash seed of its own.
With `TEST_COLD=1 scripts/test.sh`, every command starts cold.
"""

import atexit
import ctypes
import gc
import inspect
import json
import os
import pkgutil
import runpy
import socket
import subprocess
import sys
import threading
import traceback
import weakref
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import psutil

_NAME = "warm-server"  # as `ps` shows it
_LIBRARIES = [
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_svg",
    "pytest",
    "torch._dynamo",  # the first optimiser imports it
    "torch.distributed.run",
]
_PR_SET_NAME, _PR_SET_CHILD_SUBREAPER = 15, 36

_start_cold = subprocess.Popen._execute_child
_one_at_a_time = threading.Lock()
_server = None  # our end of the socket to it
_server_process = None


def install():
    if sys.platform == "linux":
        subprocess.Popen._execute_child = _start


def is_server(process):
    with suppress(psutil.NoSuchProcess):
        return process.name() == _NAME
    return False


def _start(*arguments):
    call = inspect.signature(_start_cold).bind(*arguments).arguments
    if (request := _request(call)) is None:
        return _start_cold(*arguments)
    process = call["self"]
    given = [call[name] for name in ("p2cread", "c2pwrite", "errwrite")]
    streams = [own if stream == -1 else stream for own, stream in enumerate(given)]
    with _one_at_a_time, _adopting_orphans():
        server = _connect()
        socket.send_fds(server, [json.dumps(request).encode()], streams)
        process.pid, process._child_created = int(server.recv(32)), True
    ends = ("p2cread", "p2cwrite", "c2pread", "c2pwrite", "errread", "errwrite")
    process._close_pipe_fds(*(call[name] for name in ends))


def _request(call):
    """What the server needs to know, or None for a cold start."""
    environment = dict(os.environ if call["env"] is None else call["env"])
    if "TEST_COLD" in environment or environment.get("OMP_NUM_THREADS") != "1":
        return None
    if any(call[name] for name in ("shell", "executable", "preexec_fn", "pass_fds")):
        return None
    if not isinstance(call["args"], list | tuple):
        return None
    program, *argv = map(os.fspath, call["args"])
    argv = argv[1:] if argv[:1] == ["-u"] else argv
    if program != sys.executable or not argv or (argv[0].startswith("-") and argv[0] != "-m"):
        return None
    return {
        "argv": argv,
        "folder": str(Path(call["cwd"] or ".").absolute()),
        "environment": environment,
        "new_session": call["start_new_session"],
    }


@contextmanager
def _adopting_orphans():
    """The server forks twice and the middle process ends, which makes the command our child."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    try:
        yield
    finally:
        _prctl(_PR_SET_CHILD_SUBREAPER, 0)


def _prctl(option, value):
    if ctypes.CDLL(None, use_errno=True).prctl(option, value, 0, 0, 0):
        raise OSError(ctypes.get_errno(), "prctl failed; set TEST_COLD=1")


def _connect():
    global _server, _server_process
    if _server is None:
        _server, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        read_at_import = {
            "OMP_NUM_THREADS": "1",
            "TORCH_CPP_LOG_LEVEL": "ERROR",
            "PYTHONUNBUFFERED": "1",
            "PYTHONPATH": str(Path(__file__).parents[1]),
        }
        with theirs:
            _server_process = subprocess.Popen(
                [sys.executable, "-c", f"import {__name__} as w; w.serve({theirs.fileno()})"],
                env=os.environ | read_at_import,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
            )
    return _server


def serve(descriptor):
    """The server's whole life, and that of each command."""
    global _server
    del sys.path[:2]  # each command has its own folder and PYTHONPATH
    _import_everything()
    install()
    request = _fork_commands(socket.socket(fileno=descriptor))
    # A launcher can adopt only its descendants, so it needs a server of its own.
    while "RANK" not in request["environment"]:
        _server, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        if os.fork():
            theirs.close()
            break
        _server.close()
        _server = None
        for stream in range(3):  # or the caller would wait for the end of its pipes
            os.dup2(os.open(os.devnull, os.O_RDWR), stream)
        request = _fork_commands(theirs)
    _end(_exit_code(lambda: _run(**request)))


def _import_everything():
    gc.disable()
    package = import_module("elmix")
    modules = [module.name for module in pkgutil.walk_packages(package.__path__, "elmix.")]
    for name in _LIBRARIES + modules:
        if name not in ("elmix.__main__", "elmix.train"):  # these are run, and not imported
            with suppress(ImportError):  # a command that needs it will say so
                import_module(name)
    import_module("hydra.core.plugins").Plugins.instance()
    import_module("support.thrift").install()
    # Hydra's parsers learn as they go, and `thrift` keeps the files that it has read.
    for choices in (["experiment=auto"], ["principal=moments"], ["principal=heldout"]):
        for data in ("data=table", "data=synthetic"):
            import_module("elmix.commands.compose").Composer().compose([*choices, data, "seed=1"])
    for finalizer in weakref.finalize._registry:  # torch would unregister its operators one by one
        finalizer.atexit = False
    gc.freeze()
    gc.enable()


def _fork_commands(caller):
    """Returns a request in each command's process. The server ends when its caller does."""
    _prctl(_PR_SET_NAME, _NAME.encode())
    while True:
        message, streams, _, _ = socket.recv_fds(caller, 1 << 20, 3)
        if not message:
            os._exit(0)
        server_end, command_end = socket.socketpair()
        if (middle := os.fork()) == 0:
            if os.fork():
                os._exit(0)
            break
        os.waitpid(middle, 0)
        with server_end, command_end:
            server_end.send(b"adopted")
            caller.send(server_end.recv(32))
        for stream in streams:
            os.close(stream)
    request = json.loads(message)
    for own, stream in enumerate(streams):
        os.dup2(stream, own)
        os.close(stream)
    with caller, server_end, command_end:
        command_end.recv(32)  # a rank notes its parent, so wait until that is the caller
        _prctl(_PR_SET_NAME, b"python")
        if request.pop("new_session"):
            os.setsid()
        command_end.send(str(os.getpid()).encode())
    return request


def _run(argv, folder, environment):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.modules["tempfile"].tempdir = None
    # A new process has random generators of its own.
    sys.modules["torch"].default_generator.seed()
    import_module("numpy.random").seed()
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    if argv[0] == "-m":
        sys.argv = argv[1:]
        sys.path.insert(0, folder)
        runpy.run_module(argv[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = argv
        sys.path.insert(0, str(Path(argv[0]).resolve().parent))
        runpy.run_path(argv[0], run_name="__main__")


def _exit_code(program):
    try:
        program()
    except SystemExit as end:
        if isinstance(end.code, int | None):
            return end.code or 0
        print(end.code, file=sys.stderr)
        return 1
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


def _end(code):
    """As Python does, but without freeing each object, which would copy the server's memory."""
    threading._shutdown()
    atexit._run_exitfuncs()
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(code)
