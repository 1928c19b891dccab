/* libblkring-nbd: an NBD client with the C interface of libnbd.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * A call fails by returning -1 or NULL; nbd_get_error and nbd_get_errno then say why. Threads may
 * share a handle. A callback must not call into its own handle, except for the private data.
 */
#ifndef LIBNBD_H
#define LIBNBD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>

#ifdef __cplusplus
extern "C" {
#endif

struct nbd_handle;

#define LIBNBD_TLS_DISABLE 0
#define LIBNBD_TLS_ALLOW 1
#define LIBNBD_TLS_REQUIRE 2

#define LIBNBD_SIZE_MINIMUM 0
#define LIBNBD_SIZE_PREFERRED 1
#define LIBNBD_SIZE_MAXIMUM 2
#define LIBNBD_SIZE_PAYLOAD 3

#define LIBNBD_CMD_FLAG_FUA 0x01U
#define LIBNBD_CMD_FLAG_NO_HOLE 0x02U
#define LIBNBD_CMD_FLAG_DF 0x04U
#define LIBNBD_CMD_FLAG_REQ_ONE 0x08U
#define LIBNBD_CMD_FLAG_FAST_ZERO 0x10U
#define LIBNBD_CMD_FLAG_PAYLOAD_LEN 0x20U
#define LIBNBD_CMD_FLAG_MASK 0x3fU

#define LIBNBD_STRICT_COMMANDS 0x01U
#define LIBNBD_STRICT_FLAGS 0x02U
#define LIBNBD_STRICT_BOUNDS 0x04U
#define LIBNBD_STRICT_ZERO_SIZE 0x08U
#define LIBNBD_STRICT_ALIGN 0x10U
#define LIBNBD_STRICT_PAYLOAD 0x20U
#define LIBNBD_STRICT_AUTO_FLAG 0x40U
#define LIBNBD_STRICT_MASK 0x7fU

#define LIBNBD_SHUTDOWN_ABANDON_PENDING 0x10000U
#define LIBNBD_SHUTDOWN_MASK 0x10000U

#define LIBNBD_AIO_DIRECTION_READ 1
#define LIBNBD_AIO_DIRECTION_WRITE 2
#define LIBNBD_AIO_DIRECTION_BOTH 3

#define LIBNBD_NAMESPACE_BASE "base:"
#define LIBNBD_CONTEXT_BASE_ALLOCATION "base:allocation"
#define LIBNBD_STATE_HOLE 1
#define LIBNBD_STATE_ZERO 2

/* For each callback type, `free` is called once `callback` will not be called again. This happens
 * even if the function that was given the callback fails. */

/* Called when a command completes, with its errno or 0 in `*error`. Return 1 to retire the command,
 * 0 to leave that to nbd_aio_command_completed, or -1 to make `*error` its result. */
typedef struct {
    int (*callback)(void *user_data, int *error);
    void *user_data;
    void (*free)(void *user_data);
} nbd_completion_callback;

#define NBD_NULL_COMPLETION ((nbd_completion_callback){.callback = NULL})

/* Called with the extents of one metadata context. `entries` holds `nr_entries` numbers, which are
 * pairs of a length and a state. */
typedef struct {
    int (*callback)(void *user_data, const char *metacontext, uint64_t offset, uint32_t *entries,
                    size_t nr_entries, int *error);
    void *user_data;
    void (*free)(void *user_data);
} nbd_extent_callback;

/* Called once for each export in the server's list. */
typedef struct {
    int (*callback)(void *user_data, const char *name, const char *description);
    void *user_data;
    void (*free)(void *user_data);
} nbd_list_callback;

/* Life cycle and errors. The error is that of the last failed call on this thread. */
struct nbd_handle *nbd_create(void);
void nbd_close(struct nbd_handle *h);
const char *nbd_get_error(void);
int nbd_get_errno(void);
int nbd_set_debug(struct nbd_handle *h, bool debug);
int nbd_get_debug(struct nbd_handle *h);
uintptr_t nbd_set_private_data(struct nbd_handle *h, uintptr_t private_data);
uintptr_t nbd_get_private_data(struct nbd_handle *h);
const char *nbd_get_package_name(struct nbd_handle *h);
const char *nbd_get_version(struct nbd_handle *h);
int nbd_supports_tls(struct nbd_handle *h);
int nbd_supports_uri(struct nbd_handle *h);

/* Settings, to be made before connecting. The caller frees the result of nbd_get_export_name. */
int nbd_set_export_name(struct nbd_handle *h, const char *export_name);
char *nbd_get_export_name(struct nbd_handle *h);
int nbd_set_tls(struct nbd_handle *h, int tls);
int nbd_get_tls(struct nbd_handle *h);
int nbd_set_tls_certificates(struct nbd_handle *h, const char *dir);
int nbd_set_tls_hostname(struct nbd_handle *h, const char *hostname);
int nbd_set_tls_verify_peer(struct nbd_handle *h, bool verify);
int nbd_get_tls_verify_peer(struct nbd_handle *h);
int nbd_set_request_structured_replies(struct nbd_handle *h, bool request);
int nbd_get_request_structured_replies(struct nbd_handle *h);
int nbd_set_request_extended_headers(struct nbd_handle *h, bool request);
int nbd_get_request_extended_headers(struct nbd_handle *h);
int nbd_set_opt_mode(struct nbd_handle *h, bool enable);
int nbd_get_opt_mode(struct nbd_handle *h);
int nbd_set_uri_allow_local_file(struct nbd_handle *h, bool allow);
int nbd_add_meta_context(struct nbd_handle *h, const char *name);

/* The checks made before a command is sent: LIBNBD_STRICT_*. All are enabled by default. */
int nbd_set_strict_mode(struct nbd_handle *h, uint32_t flags);
uint32_t nbd_get_strict_mode(struct nbd_handle *h);

/* Connecting. The handle takes ownership of `sock`. */
int nbd_connect_uri(struct nbd_handle *h, const char *uri);
int nbd_connect_tcp(struct nbd_handle *h, const char *hostname, const char *port);
int nbd_connect_unix(struct nbd_handle *h, const char *unixsocket);
int nbd_connect_socket(struct nbd_handle *h, int sock);
int nbd_connect_command(struct nbd_handle *h, char **argv);
int nbd_aio_connect_uri(struct nbd_handle *h, const char *uri);
int nbd_aio_connect_tcp(struct nbd_handle *h, const char *hostname, const char *port);
int nbd_aio_connect_unix(struct nbd_handle *h, const char *unixsocket);
int nbd_aio_connect_socket(struct nbd_handle *h, int sock);
int nbd_aio_connect_command(struct nbd_handle *h, char **argv);

/* Negotiating, after connecting with nbd_set_opt_mode. */
int nbd_opt_list(struct nbd_handle *h, nbd_list_callback list_callback);
int nbd_opt_info(struct nbd_handle *h);
int nbd_opt_go(struct nbd_handle *h);
int nbd_opt_abort(struct nbd_handle *h);

/* What was negotiated. */
int64_t nbd_get_size(struct nbd_handle *h);
int64_t nbd_get_block_size(struct nbd_handle *h, int size_type);
int nbd_get_tls_negotiated(struct nbd_handle *h);
int nbd_get_structured_replies_negotiated(struct nbd_handle *h);
int nbd_get_extended_headers_negotiated(struct nbd_handle *h);
int nbd_is_read_only(struct nbd_handle *h);
int nbd_is_rotational(struct nbd_handle *h);
int nbd_can_flush(struct nbd_handle *h);
int nbd_can_fua(struct nbd_handle *h);
int nbd_can_trim(struct nbd_handle *h);
int nbd_can_zero(struct nbd_handle *h);
int nbd_can_fast_zero(struct nbd_handle *h);
int nbd_can_df(struct nbd_handle *h);
int nbd_can_multi_conn(struct nbd_handle *h);
int nbd_can_cache(struct nbd_handle *h);
int nbd_can_block_status_payload(struct nbd_handle *h);
int nbd_can_meta_context(struct nbd_handle *h, const char *metacontext);

/* Commands that block until the server replies. `flags` are LIBNBD_CMD_FLAG_*. */
int nbd_pread(struct nbd_handle *h, void *buf, size_t count, uint64_t offset, uint32_t flags);
int nbd_pwrite(struct nbd_handle *h, const void *buf, size_t count, uint64_t offset,
               uint32_t flags);
int nbd_flush(struct nbd_handle *h, uint32_t flags);
int nbd_trim(struct nbd_handle *h, uint64_t count, uint64_t offset, uint32_t flags);
int nbd_cache(struct nbd_handle *h, uint64_t count, uint64_t offset, uint32_t flags);
int nbd_zero(struct nbd_handle *h, uint64_t count, uint64_t offset, uint32_t flags);
int nbd_block_status(struct nbd_handle *h, uint64_t count, uint64_t offset,
                     nbd_extent_callback extent_callback, uint32_t flags);
int nbd_shutdown(struct nbd_handle *h, uint32_t flags);

/* Commands that return a cookie at once. `buf` must stay valid until the command completes. */
int64_t nbd_aio_pread(struct nbd_handle *h, void *buf, size_t count, uint64_t offset,
                      nbd_completion_callback completion_callback, uint32_t flags);
int64_t nbd_aio_pwrite(struct nbd_handle *h, const void *buf, size_t count, uint64_t offset,
                       nbd_completion_callback completion_callback, uint32_t flags);
int64_t nbd_aio_flush(struct nbd_handle *h, nbd_completion_callback completion_callback,
                      uint32_t flags);
int64_t nbd_aio_trim(struct nbd_handle *h, uint64_t count, uint64_t offset,
                     nbd_completion_callback completion_callback, uint32_t flags);
int64_t nbd_aio_cache(struct nbd_handle *h, uint64_t count, uint64_t offset,
                      nbd_completion_callback completion_callback, uint32_t flags);
int64_t nbd_aio_zero(struct nbd_handle *h, uint64_t count, uint64_t offset,
                     nbd_completion_callback completion_callback, uint32_t flags);
int64_t nbd_aio_block_status(struct nbd_handle *h, uint64_t count, uint64_t offset,
                             nbd_extent_callback extent_callback,
                             nbd_completion_callback completion_callback, uint32_t flags);
int nbd_aio_disconnect(struct nbd_handle *h, uint32_t flags);
int nbd_aio_command_completed(struct nbd_handle *h, uint64_t cookie);
int64_t nbd_aio_peek_command_completed(struct nbd_handle *h);
int nbd_aio_in_flight(struct nbd_handle *h);

/* Polling and event loops. `timeout` is in milliseconds, or -1 for no limit. */
int nbd_poll(struct nbd_handle *h, int timeout);
int nbd_poll2(struct nbd_handle *h, int fd, int timeout);
int nbd_aio_get_fd(struct nbd_handle *h);
unsigned nbd_aio_get_direction(struct nbd_handle *h);
int nbd_aio_notify_read(struct nbd_handle *h);
int nbd_aio_notify_write(struct nbd_handle *h);

/* The handle's state. */
int nbd_aio_is_created(struct nbd_handle *h);
int nbd_aio_is_connecting(struct nbd_handle *h);
int nbd_aio_is_negotiating(struct nbd_handle *h);
int nbd_aio_is_ready(struct nbd_handle *h);
int nbd_aio_is_processing(struct nbd_handle *h);
int nbd_aio_is_closed(struct nbd_handle *h);
int nbd_aio_is_dead(struct nbd_handle *h);
const char *nbd_connection_state(struct nbd_handle *h);

#define LIBNBD_HAVE_NBD_CREATE 1
#define LIBNBD_HAVE_NBD_CLOSE 1
#define LIBNBD_HAVE_NBD_GET_ERROR 1
#define LIBNBD_HAVE_NBD_GET_ERRNO 1
#define LIBNBD_HAVE_NBD_SET_DEBUG 1
#define LIBNBD_HAVE_NBD_GET_DEBUG 1
#define LIBNBD_HAVE_NBD_SET_PRIVATE_DATA 1
#define LIBNBD_HAVE_NBD_GET_PRIVATE_DATA 1
#define LIBNBD_HAVE_NBD_GET_PACKAGE_NAME 1
#define LIBNBD_HAVE_NBD_GET_VERSION 1
#define LIBNBD_HAVE_NBD_SUPPORTS_TLS 1
#define LIBNBD_HAVE_NBD_SUPPORTS_URI 1
#define LIBNBD_HAVE_NBD_SET_EXPORT_NAME 1
#define LIBNBD_HAVE_NBD_GET_EXPORT_NAME 1
#define LIBNBD_HAVE_NBD_SET_TLS 1
#define LIBNBD_HAVE_NBD_GET_TLS 1
#define LIBNBD_HAVE_NBD_SET_TLS_CERTIFICATES 1
#define LIBNBD_HAVE_NBD_SET_TLS_HOSTNAME 1
#define LIBNBD_HAVE_NBD_SET_TLS_VERIFY_PEER 1
#define LIBNBD_HAVE_NBD_GET_TLS_VERIFY_PEER 1
#define LIBNBD_HAVE_NBD_SET_REQUEST_STRUCTURED_REPLIES 1
#define LIBNBD_HAVE_NBD_GET_REQUEST_STRUCTURED_REPLIES 1
#define LIBNBD_HAVE_NBD_SET_REQUEST_EXTENDED_HEADERS 1
#define LIBNBD_HAVE_NBD_GET_REQUEST_EXTENDED_HEADERS 1
#define LIBNBD_HAVE_NBD_SET_OPT_MODE 1
#define LIBNBD_HAVE_NBD_GET_OPT_MODE 1
#define LIBNBD_HAVE_NBD_SET_URI_ALLOW_LOCAL_FILE 1
#define LIBNBD_HAVE_NBD_ADD_META_CONTEXT 1
#define LIBNBD_HAVE_NBD_SET_STRICT_MODE 1
#define LIBNBD_HAVE_NBD_GET_STRICT_MODE 1
#define LIBNBD_HAVE_NBD_CONNECT_URI 1
#define LIBNBD_HAVE_NBD_CONNECT_TCP 1
#define LIBNBD_HAVE_NBD_CONNECT_UNIX 1
#define LIBNBD_HAVE_NBD_CONNECT_SOCKET 1
#define LIBNBD_HAVE_NBD_CONNECT_COMMAND 1
#define LIBNBD_HAVE_NBD_AIO_CONNECT_URI 1
#define LIBNBD_HAVE_NBD_AIO_CONNECT_TCP 1
#define LIBNBD_HAVE_NBD_AIO_CONNECT_UNIX 1
#define LIBNBD_HAVE_NBD_AIO_CONNECT_SOCKET 1
#define LIBNBD_HAVE_NBD_AIO_CONNECT_COMMAND 1
#define LIBNBD_HAVE_NBD_OPT_LIST 1
#define LIBNBD_HAVE_NBD_OPT_INFO 1
#define LIBNBD_HAVE_NBD_OPT_GO 1
#define LIBNBD_HAVE_NBD_OPT_ABORT 1
#define LIBNBD_HAVE_NBD_GET_SIZE 1
#define LIBNBD_HAVE_NBD_GET_BLOCK_SIZE 1
#define LIBNBD_HAVE_NBD_GET_TLS_NEGOTIATED 1
#define LIBNBD_HAVE_NBD_GET_STRUCTURED_REPLIES_NEGOTIATED 1
#define LIBNBD_HAVE_NBD_GET_EXTENDED_HEADERS_NEGOTIATED 1
#define LIBNBD_HAVE_NBD_IS_READ_ONLY 1
#define LIBNBD_HAVE_NBD_IS_ROTATIONAL 1
#define LIBNBD_HAVE_NBD_CAN_FLUSH 1
#define LIBNBD_HAVE_NBD_CAN_FUA 1
#define LIBNBD_HAVE_NBD_CAN_TRIM 1
#define LIBNBD_HAVE_NBD_CAN_ZERO 1
#define LIBNBD_HAVE_NBD_CAN_FAST_ZERO 1
#define LIBNBD_HAVE_NBD_CAN_DF 1
#define LIBNBD_HAVE_NBD_CAN_MULTI_CONN 1
#define LIBNBD_HAVE_NBD_CAN_CACHE 1
#define LIBNBD_HAVE_NBD_CAN_BLOCK_STATUS_PAYLOAD 1
#define LIBNBD_HAVE_NBD_CAN_META_CONTEXT 1
#define LIBNBD_HAVE_NBD_PREAD 1
#define LIBNBD_HAVE_NBD_PWRITE 1
#define LIBNBD_HAVE_NBD_FLUSH 1
#define LIBNBD_HAVE_NBD_TRIM 1
#define LIBNBD_HAVE_NBD_CACHE 1
#define LIBNBD_HAVE_NBD_ZERO 1
#define LIBNBD_HAVE_NBD_BLOCK_STATUS 1
#define LIBNBD_HAVE_NBD_SHUTDOWN 1
#define LIBNBD_HAVE_NBD_AIO_PREAD 1
#define LIBNBD_HAVE_NBD_AIO_PWRITE 1
#define LIBNBD_HAVE_NBD_AIO_FLUSH 1
#define LIBNBD_HAVE_NBD_AIO_TRIM 1
#define LIBNBD_HAVE_NBD_AIO_CACHE 1
#define LIBNBD_HAVE_NBD_AIO_ZERO 1
#define LIBNBD_HAVE_NBD_AIO_BLOCK_STATUS 1
#define LIBNBD_HAVE_NBD_AIO_DISCONNECT 1
#define LIBNBD_HAVE_NBD_AIO_COMMAND_COMPLETED 1
#define LIBNBD_HAVE_NBD_AIO_PEEK_COMMAND_COMPLETED 1
#define LIBNBD_HAVE_NBD_AIO_IN_FLIGHT 1
#define LIBNBD_HAVE_NBD_POLL 1
#define LIBNBD_HAVE_NBD_POLL2 1
#define LIBNBD_HAVE_NBD_AIO_GET_FD 1
#define LIBNBD_HAVE_NBD_AIO_GET_DIRECTION 1
#define LIBNBD_HAVE_NBD_AIO_NOTIFY_READ 1
#define LIBNBD_HAVE_NBD_AIO_NOTIFY_WRITE 1
#define LIBNBD_HAVE_NBD_AIO_IS_CREATED 1
#define LIBNBD_HAVE_NBD_AIO_IS_CONNECTING 1
#define LIBNBD_HAVE_NBD_AIO_IS_NEGOTIATING 1
#define LIBNBD_HAVE_NBD_AIO_IS_READY 1
#define LIBNBD_HAVE_NBD_AIO_IS_PROCESSING 1
#define LIBNBD_HAVE_NBD_AIO_IS_CLOSED 1
#define LIBNBD_HAVE_NBD_AIO_IS_DEAD 1
#define LIBNBD_HAVE_NBD_CONNECTION_STATE 1

#ifdef __cplusplus
}
#endif

#endif
