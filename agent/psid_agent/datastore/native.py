"""libsysrepo and libyang: the bindings' C interface, and what it lacks.

The bindings' Python layer builds an object for every node, which is too slow for a full table. This
package moves whole trees as text instead, printed and parsed in C.
"""

from typing import Any

import _libyang
import _sysrepo
import cffi

ffi: Any = _sysrepo.ffi
sr: Any = _sysrepo.lib
ly_ffi: Any = _libyang.ffi
ly: Any = _libyang.lib

# `void *` stands for each struct pointer, so that these take the bindings' pointers as they are.
extra_ffi: Any = cffi.FFI()
extra_ffi.cdef("""
struct sr_error { int code; char *message; char *format; void *data; };

typedef int (*sr_module_change_cb)(void *session, uint32_t id, char *module, char *xpath,
    int event, uint32_t operation, void *private_data);
typedef int (*sr_oper_get_items_cb)(void *session, uint32_t id, char *module, char *path,
    char *request, uint32_t operation, void **parent, void *private_data);
typedef int (*sr_rpc_tree_cb)(void *session, uint32_t id, char *path, void *input, int event,
    uint32_t operation, void *output, void *private_data);
typedef void (*sr_event_notif_tree_cb)(void *session, uint32_t id, int kind, void *notification,
    int64_t *timespec, void *private_data);

const char *sr_yang_module_dir(void);
const char *sr_get_repo_path(void);
const char *sr_get_shm_path(void);
int sr_update_modules(void *connection, void *paths, const char *search);
uint32_t sr_session_get_id(void *session);
void *sr_get_change_diff(void *session);
int sr_get_lock(void *connection, int datastore, const char *module, int *is_locked, uint32_t *id,
                void *timestamp);
int sr_nacm_check_operation(void *session, void *operation);
int sr_nacm_filter_data_read(void *session, void **tree);
int sr_nacm_glob_stats_subscribe(void *session, uint32_t options, void *subscription);
int sr_session_set_netconf_error2(void *session, const char *type, const char *tag,
    const char *app_tag, const char *path, const char *message, uint32_t, void *, void *);
int sr_err_get_netconf_error(void *error, char **type, char **tag, char **app_tag, char **path,
    char **message, char ***info_names, char ***info_values, uint32_t *info_count);

const char *sr_nacm_get_recovery_user(void);

#define LYD_VALIDATE_NO_DEFAULTS 0x10
#define LYD_VALIDATE_NOT_FINAL 0x20
int lyd_validate_module(void *tree, void *module, uint32_t options, void *diff);
int lyd_find_sibling_first(void *siblings, void *target, void **match);
void *lyd_node_schema(void *node);
void *ly_ctx_get_module_implemented(void *context, const char *name);
void *ly_ctx_get_submodule_latest(void *context, const char *name);
int lys_print_submodule(void *out, void *submodule, int format, size_t width, uint32_t options);
void free(void *);
""")
extra: Any = extra_ffi.dlopen("libsysrepo.so.8")  # finds libyang's and libc's through it

NULL: Any = ffi.NULL


def untyped(pointer: Any) -> Any:
    """Each binding has its own types for libyang's structs, and takes the other's only as void *."""
    return ffi.cast("void *", pointer)


def text(pointer: Any) -> str | None:
    """A C string that may be NULL."""
    return None if pointer == NULL else str(ffi.string(pointer), "utf-8", "replace")


def take(pointer: Any) -> bytes:
    """The bytes of a C string that is ours to free."""
    if pointer == NULL:
        return b""
    try:
        return bytes(ffi.string(pointer))
    finally:
        extra.free(pointer)


def optional(value: str | None) -> Any:
    """An argument for a `const char *` that may be NULL."""
    return NULL if value is None else value.encode()


def strings(values: list[str]) -> tuple[Any, list[Any]]:
    """A NULL-terminated array of C strings, and what must stay alive while it is in use."""
    owners = [ffi.new("char[]", value.encode()) for value in values]
    return ffi.new("const char *[]", [*owners, NULL]), owners
