"""The calls of libbpf that the agent uses."""

import errno
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import cffi

from psid_agent import linux
from psid_agent.errors import PsidError

# An options struct may stop after any field: libbpf goes by `sz`.
ffi: Any = cffi.FFI()
ffi.cdef("""
struct bpf_object; struct bpf_map; struct bpf_program;
struct bpf_link_create_opts { size_t sz; uint32_t flags; };
struct bpf_map_info { uint32_t type, id, key_size, value_size, max_entries, map_flags; };
struct bpf_prog_info { uint32_t type, id; };
struct bpf_link_info { uint32_t type, id, prog_id, padding, ifindex; };
struct bpf_xdp_query_opts {
    size_t sz; uint32_t prog_id, drv_prog_id, hw_prog_id, skb_prog_id; uint8_t attach_mode;
    uint64_t feature_flags;
};
struct bpf_tc_hook { size_t sz; int ifindex; int attach_point; uint32_t parent; };
struct bpf_tc_opts { size_t sz; int prog_fd; uint32_t flags, prog_id, handle, priority; };
struct bpf_test_run_opts {
    size_t sz; const void *data_in; void *data_out; uint32_t data_size_in, data_size_out;
    const void *ctx_in; void *ctx_out; uint32_t ctx_size_in, ctx_size_out, retval; int repeat;
    uint32_t duration, flags, cpu, batch_size;
};
struct bpf_object_open_opts {
    size_t sz; const char *object_name; bool relaxed_maps; const char *pin_root_path;
    uint32_t unused; const char *kconfig, *btf_custom_path;
    char *kernel_log_buf; size_t kernel_log_size;
};

void *libbpf_set_print(void *);
int libbpf_num_possible_cpus(void);
struct bpf_object *bpf_object__open_file(const char *, const struct bpf_object_open_opts *);
int bpf_object__load(struct bpf_object *);
void bpf_object__close(struct bpf_object *);
struct bpf_map *bpf_object__next_map(const struct bpf_object *, const struct bpf_map *);
struct bpf_program *bpf_object__next_program(const struct bpf_object *, struct bpf_program *);
const char *bpf_map__name(const struct bpf_map *);
int bpf_map__fd(const struct bpf_map *);
int bpf_map__type(const struct bpf_map *);
uint32_t bpf_map__key_size(const struct bpf_map *);
uint32_t bpf_map__value_size(const struct bpf_map *);
uint32_t bpf_map__max_entries(const struct bpf_map *);
int bpf_map__set_max_entries(struct bpf_map *, uint32_t);
int bpf_map__reuse_fd(struct bpf_map *, int);
const char *bpf_program__name(const struct bpf_program *);
int bpf_program__fd(const struct bpf_program *);

int bpf_obj_pin(int, const char *);
int bpf_obj_get(const char *);
int bpf_obj_get_info_by_fd(int, void *, uint32_t *);
int bpf_map_lookup_elem(int, const void *, void *);
int bpf_map_update_elem(int, const void *, const void *, uint64_t);
int bpf_map_delete_elem(int, const void *);
int bpf_map_lookup_batch(int, void *, void *, void *, void *, uint32_t *, const void *);
int bpf_map_update_batch(int, const void *, const void *, uint32_t *, const void *);
int bpf_link_create(int, int, int, const struct bpf_link_create_opts *);
int bpf_link_update(int, int, const void *);
int bpf_link_detach(int);
int bpf_raw_tracepoint_open(const char *, int);
int bpf_xdp_query(int, int, struct bpf_xdp_query_opts *);
int bpf_tc_hook_create(struct bpf_tc_hook *);
int bpf_tc_attach(const struct bpf_tc_hook *, struct bpf_tc_opts *);
int bpf_tc_query(const struct bpf_tc_hook *, struct bpf_tc_opts *);
int bpf_prog_test_run_opts(int, struct bpf_test_run_opts *);
void *ring_buffer__new(int, int (*)(void *, char *, size_t), void *, const void *);
void ring_buffer__free(void *);
int ring_buffer__consume(void *);
""")
lib: Any = ffi.dlopen("libbpf.so.1")
lib.libbpf_set_print(ffi.NULL)
linux.hold_while_forking(ffi._lock)

CPUS: int = lib.libbpf_num_possible_cpus()

_PER_CPU_TYPES = {5, 6}  # BPF_MAP_TYPE_PERCPU_HASH and BPF_MAP_TYPE_PERCPU_ARRAY
UNDER_LOCK = 4  # BPF_F_LOCK: write in place, holding the value's spin lock
_BATCH, _BATCH_BYTES = 4096, 1 << 18
_SHARED_FROM = 1_000  # keys, from which a second thread pays
_LONGEST_BUCKET = 64  # of a hash, which is read a whole bucket at a time
_MEMORY_SECONDS = 2
_TC_INGRESS = _TC_REPLACE = 1


def _check(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def _must_wait(result: int, deadline: float) -> bool:
    """Maps draw on a pool that is refilled in the background, and a fast writer can empty it."""
    if result == -errno.ENOMEM and time.monotonic() < deadline:
        time.sleep(0.001)
        return True
    _check(result)
    return False


def _options(name: str, **fields: Any) -> Any:
    return ffi.new(f"struct {name} *", {"sz": ffi.sizeof(f"struct {name}"), **fields})


class Handle:
    """A file descriptor of a BPF object, closed with the last reference to it."""

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def __del__(self, close: Any = os.close) -> None:
        close(self.fd)

    @classmethod
    def pinned_at(cls, path: Path) -> Self:
        return cls(_check(lib.bpf_obj_get(bytes(path))))

    def pin(self, path: Path) -> None:
        """Keep the object alive under `path`, in place of whatever is there."""
        fresh = path.with_name(f"{path.name}-new")
        fresh.unlink(missing_ok=True)
        _check(lib.bpf_obj_pin(self.fd, bytes(fresh)))
        fresh.replace(path)

    def _info(self, name: str) -> Any:
        info = ffi.new(f"struct {name} *")
        _check(
            lib.bpf_obj_get_info_by_fd(self.fd, info, ffi.new("uint32_t *", ffi.sizeof(info[0])))
        )
        return info


class Shape(NamedTuple):
    """What must match for a program to use an existing map."""

    type: int
    key_size: int
    value_size: int
    max_entries: int


class Map(Handle):
    """A map, read and written as bytes. A per-CPU value is the values of all CPUs in a row."""

    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        info = self._info("bpf_map_info")
        self.shape = Shape(info.type, info.key_size, info.value_size, info.max_entries)
        self.value_size: int = info.value_size * (CPUS if info.type in _PER_CPU_TYPES else 1)

    def get(self, key: bytes) -> bytes | None:
        value = bytearray(self.value_size)
        result = lib.bpf_map_lookup_elem(self.fd, key, ffi.from_buffer(value))
        if result == -errno.ENOENT:
            return None
        _check(result)
        return bytes(value)

    def keys(self) -> list[bytes]:
        return [key for keys, _ in self.batches() for key in keys]

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        size = self.value_size
        for keys, values in self.batches():
            yield from ((key, values[at * size : (at + 1) * size]) for at, key in enumerate(keys))

    def set(self, key: bytes, value: bytes, flags: int = 0) -> None:
        assert (len(key), len(value)) == (self.shape.key_size, self.value_size)
        deadline = time.monotonic() + _MEMORY_SECONDS
        while _must_wait(lib.bpf_map_update_elem(self.fd, key, value, flags), deadline):
            pass

    def fill(self, keys: Sequence[bytes], value: bytes) -> None:
        """Give many keys one value."""
        assert len(value) == self.value_size
        if len(keys) < _SHARED_FROM:
            self._fill(keys, value)
            return
        # Linux interrupts itself to allocate each new per-CPU value, which is slow in a virtual
        # machine. Each CPU has its own allocator, so two threads share that wait.
        with ThreadPoolExecutor(1, "fill") as pool:
            other = pool.submit(self._fill, keys[::2], value)
            self._fill(keys[1::2], value)
            other.result()

    def _fill(self, keys: Sequence[bytes], value: bytes) -> None:
        values = value * min(len(keys), _BATCH)
        done, deadline = 0, time.monotonic() + _MEMORY_SECONDS
        while batch := keys[done : done + _BATCH]:
            count = ffi.new("uint32_t *", len(batch))
            result = lib.bpf_map_update_batch(self.fd, b"".join(batch), values, count, ffi.NULL)
            if count[0]:
                done, deadline = done + count[0], time.monotonic() + _MEMORY_SECONDS
            _must_wait(result, deadline)

    def discard(self, key: bytes) -> None:
        if (result := lib.bpf_map_delete_elem(self.fd, key)) != -errno.ENOENT:
            _check(result)

    def batches(self) -> Iterator[tuple[list[bytes], bytes]]:
        """All entries, as keys and their values in a row."""
        size = self.shape.key_size
        most = max(min(_BATCH, _BATCH_BYTES // self.value_size), _LONGEST_BUCKET)
        keys, values = bytearray(most * size), bytearray(most * self.value_size)
        cursor, start, result = ffi.new("char[]", max(size, 8)), ffi.NULL, 0
        while result != -errno.ENOENT:
            count = ffi.new("uint32_t *", most)
            result = lib.bpf_map_lookup_batch(
                self.fd, start, cursor, *map(ffi.from_buffer, (keys, values)), count, ffi.NULL
            )
            if result != -errno.ENOENT:
                _check(result)
            found = bytes(keys[: count[0] * size])
            yield (
                [found[at : at + size] for at in range(0, len(found), size)],
                bytes(values[: count[0] * self.value_size]),
            )
            start = cursor


class Ring:
    """The reading end of a ring buffer. It can be waited for with `select`."""

    def __init__(self, ring: Map) -> None:
        self._map = ring
        records: list[bytes] = []
        self._records = records

        def keep(_: Any, data: Any, size: int) -> int:
            records.append(ffi.unpack(data, size))
            return 0

        self._keep = ffi.callback("int(void *, char *, size_t)", keep)
        if not (reader := lib.ring_buffer__new(ring.fd, self._keep, ffi.NULL, ffi.NULL)):
            raise PsidError(f"cannot map a BPF ring buffer: {os.strerror(ffi.errno)}")
        self._reader = ffi.gc(reader, lib.ring_buffer__free)

    def fileno(self) -> int:
        return self._map.fd

    def drain(self) -> list[bytes]:
        _check(lib.ring_buffer__consume(self._reader))
        taken = self._records.copy()
        self._records.clear()
        return taken


class Run(NamedTuple):
    verdict: int
    frame: bytes
    nanoseconds: int


class Program(Handle):
    @property
    def id(self) -> int:
        return int(self._info("bpf_prog_info").id)

    def run(self, frame: bytes, context: bytes = b"", repeat: int = 1) -> Run:
        """Run on `frame` without a device."""
        out = bytearray(len(frame) + 1024)
        buffers = [ffi.from_buffer(data) if data else ffi.NULL for data in (frame, context, out)]
        options = _options(
            "bpf_test_run_opts",
            **dict(zip(("data_in", "ctx_in", "data_out"), buffers, strict=True)),
            data_size_in=len(frame),
            ctx_size_in=len(context),
            data_size_out=len(out),
            repeat=repeat,
        )
        _check(lib.bpf_prog_test_run_opts(self.fd, options))
        return Run(options.retval, bytes(out[: options.data_size_out]), options.duration)

    def submit(self, request: bytes) -> None:
        """Hand a struct to a program that is never attached, behind an Ethernet header."""
        self.run(bytes(12) + b"\x86\xdd" + request)

    def attach_classifier(self, ifindex: int) -> None:
        """Become the ingress filter of a device of our own, in place of an earlier version."""
        hook = _options("bpf_tc_hook", ifindex=ifindex, attach_point=_TC_INGRESS)
        if (result := lib.bpf_tc_hook_create(hook)) != -errno.EEXIST:
            _check(result)
        options = _options("bpf_tc_opts", prog_fd=self.fd, flags=_TC_REPLACE, handle=1, priority=1)
        _check(lib.bpf_tc_attach(hook, options))


class Link(Handle):
    """A program's hold on a hook. Unlike netlink attachment, it never displaces another program."""

    @classmethod
    def create(cls, program: Program, ifindex: int, attach_type: int, flags: int) -> Self:
        options = _options("bpf_link_create_opts", flags=flags)
        return cls(_check(lib.bpf_link_create(program.fd, ifindex, attach_type, options)))

    @classmethod
    def to_tracepoint(cls, program: Program) -> Self:
        """The one that the program was loaded for."""
        return cls(_check(lib.bpf_raw_tracepoint_open(ffi.NULL, program.fd)))

    @property
    def target(self) -> tuple[int, int]:
        """The ids of its program and of its device, which is 0 once it is detached."""
        info = self._info("bpf_link_info")
        return info.prog_id, info.ifindex

    def update(self, program: Program) -> None:
        """Swap programs between two packets. Fails with ENOLINK if the device is gone."""
        _check(lib.bpf_link_update(self.fd, program.fd, ffi.NULL))

    def detach(self) -> None:
        _check(lib.bpf_link_detach(self.fd))


def classifier(ifindex: int) -> int | None:
    """The id of the program that `attach_classifier` has put on a device."""
    hook = _options("bpf_tc_hook", ifindex=ifindex, attach_point=_TC_INGRESS)
    options = _options("bpf_tc_opts", handle=1, priority=1)
    return None if lib.bpf_tc_query(hook, options) < 0 else options.prog_id


def xdp_features(ifindex: int) -> int:
    options = _options("bpf_xdp_query_opts")
    return 0 if lib.bpf_xdp_query(ifindex, 0, options) < 0 else int(options.feature_flags)


@dataclass(frozen=True)
class Loaded:
    maps: dict[str, Map]
    programs: dict[str, Program]


def load(path: Path, reuse: Mapping[str, Map], sizes: Mapping[str, int]) -> Loaded:
    """Load an object file. Each map of `reuse` whose shape fits is used in place of a new one."""
    verifier_log = ffi.new("char[]", 1 << 16)
    options = _options(
        "bpf_object_open_opts", kernel_log_buf=verifier_log, kernel_log_size=len(verifier_log)
    )
    loading = lib.bpf_object__open_file(bytes(path), options)
    if not loading:
        raise PsidError(f"cannot read {path}: {os.strerror(ffi.errno)}")
    try:
        found = _members(loading, lib.bpf_object__next_map, lib.bpf_map__name)
        named = ((name.removeprefix(".data."), each) for name, each in found)
        maps = {name: each for name, each in named if "." not in name}  # not .rodata and its like
        for name, wanted in maps.items():
            if name in sizes:
                _check(lib.bpf_map__set_max_entries(wanted, sizes[name]))
            shape = Shape(*(getattr(lib, f"bpf_map__{field}")(wanted) for field in Shape._fields))
            if name in reuse and reuse[name].shape == shape:
                _check(lib.bpf_map__reuse_fd(wanted, reuse[name].fd))
        if (result := lib.bpf_object__load(loading)) < 0:
            ending = bytes(ffi.string(verifier_log)).decode(errors="replace").splitlines()[-25:]
            cause = "" if result == -errno.ENOSPC else f" {os.strerror(-result)}"  # of the log
            reason = f"the kernel refused the BPF programs:{cause}"
            raise PsidError("\n  ".join([reason, *ending]))
        programs = _members(loading, lib.bpf_object__next_program, lib.bpf_program__name)
        return Loaded(
            {name: Map(os.dup(lib.bpf_map__fd(each))) for name, each in maps.items()},
            {name: Program(os.dup(lib.bpf_program__fd(each))) for name, each in programs},
        )
    finally:
        lib.bpf_object__close(loading)


def _members(loading: Any, following: Any, name_of: Any) -> Iterator[tuple[str, Any]]:
    member = ffi.NULL
    while member := following(loading, member):
        yield bytes(ffi.string(name_of(member))).decode(), member
