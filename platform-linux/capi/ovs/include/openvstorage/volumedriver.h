/* blkring's thin volumes, with the C interface of libovsvolumedriver.
 *
 * Unless it says otherwise, a call returns -1 or NULL on failure and sets errno. Any call that
 * accesses the pool can fail with EIO, and a bad argument is EINVAL. Any thread may make any call.
 * blkring's docs/libovsvolumedriver.md is the manual.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef BLKRING_OPENVSTORAGE_VOLUMEDRIVER_H
#define BLKRING_OPENVSTORAGE_VOLUMEDRIVER_H

#include <aio.h>
#include <fcntl.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>
#include <time.h>

#ifdef __cplusplus
extern "C" {
#endif

#define OVS_DEFAULT_BASE_PORT 21321

struct timespec;

typedef struct ovs_ctx_attr_t ovs_ctx_attr_t;
typedef struct ovs_context_t ovs_ctx_t;
typedef struct ovs_buffer ovs_buffer_t;
typedef struct ovs_completion ovs_completion_t;
typedef struct ovs_aio_request ovs_aio_request;

typedef void (*ovs_callback_t)(ovs_completion_t *completion, void *arg);

typedef struct ovs_snapshot_info {
    const char *name;
    uint64_t size;
} ovs_snapshot_info_t;

/* The control block's address identifies the request until ovs_aio_finish(). */
struct ovs_aiocb {
    void *aio_buf;
    off_t aio_offset;
    size_t aio_nbytes;
    ovs_aio_request *request_; /* Reserved for the library. */
};

/* Attributes. A context copies them when it is created. */

ovs_ctx_attr_t *ovs_ctx_attr_new(void);
/* Returns 0 or EINVAL. */
int ovs_ctx_attr_destroy(ovs_ctx_attr_t *attr);
/* "shm" or NULL: the local server. "tcp": the server at host and port, or the default port for 0.
 * "pool": no server; host is the path or URI of a pool. */
int ovs_ctx_attr_set_transport(ovs_ctx_attr_t *attr, const char *transport, const char *host,
                               int port);
/* How many requests "tcp" keeps in flight; 256 by default. */
int ovs_ctx_attr_set_network_qdepth(ovs_ctx_attr_t *attr, const uint64_t qdepth);
/* High availability: requests survive a restart of the server. To make that safe, each write is
 * durable when it completes. */
int ovs_ctx_attr_enable_ha(ovs_ctx_attr_t *attr);

/* Contexts. Managing volumes and snapshots needs no ovs_ctx_init(). */

ovs_ctx_t *ovs_ctx_new(const ovs_ctx_attr_t *attr);
/* Opens a volume O_RDONLY, O_WRONLY or O_RDWR. EACCES: it is missing or cannot be opened in that
 * mode. EBUSY: another process has it open for writing, or owns the pool. */
int ovs_ctx_init(ovs_ctx_t *ctx, const char *volname, int oflag);
/* Waits for the requests and their callbacks, flushes what was written, and frees the context and
 * its buffers. It fails if that flush does, or with the error of a write whose result the program
 * never asked for. As with close(), the context is gone even then. */
int ovs_ctx_destroy(ovs_ctx_t *ctx);

/* Volumes. Sizes are multiples of st_blksize. A missing volume is ENOENT. */

/* EEXIST, ENOSPC. */
int ovs_create_volume(ovs_ctx_t *ctx, const char *volname, uint64_t size);
/* Removes its snapshots too. EBUSY: it is open. */
int ovs_remove_volume(ovs_ctx_t *ctx, const char *volname);
/* EPERM: a volume cannot shrink. */
int ovs_truncate_volume(ovs_ctx_t *ctx, const char *volname, uint64_t length);
/* The same for the open volume. EBADF: none is open for writing. */
int ovs_truncate(ovs_ctx_t *ctx, uint64_t length);
/* Stores the names, as in "a\0b\0", and returns their total length. ERANGE: *size is too small,
 * and is set to that length. */
int ovs_list_volumes(ovs_ctx_t *ctx, char *names, size_t *size);
/* Sets st_size, st_blksize and st_blocks for the open volume, and zeroes the rest. */
int ovs_stat(ovs_ctx_t *ctx, struct stat *buf);

/* Snapshots. A missing volume or snapshot is ENOENT. */

/* A positive timeout is in seconds, after which the call fails with ETIMEDOUT. EEXIST, ENOSPC.
 * EBUSY: an earlier snapshot of the volume timed out, and the pool has not replied yet. */
int ovs_snapshot_create(ovs_ctx_t *ctx, const char *volname, const char *snapname,
                        const int64_t timeout);
/* Removes the later snapshots too. ENOTEMPTY: one of those has a clone. */
int ovs_snapshot_rollback(ovs_ctx_t *ctx, const char *volname, const char *snapname);
/* ENOTEMPTY: it has a clone. */
int ovs_snapshot_remove(ovs_ctx_t *ctx, const char *volname, const char *snapname);
/* Lists them oldest first, then a NULL name if there is room, and returns their number.
 * ERANGE: *max_snaps is too small, and is set to that number. */
int ovs_snapshot_list(ovs_ctx_t *ctx, const char *volname, ovs_snapshot_info_t *snap_list,
                      int *max_snaps);
/* Frees the names in the array that ovs_snapshot_list() filled, but not the array. */
void ovs_snapshot_list_free(ovs_snapshot_info_t *snap_list);
/* Returns 1 if the snapshot is durable, and 0 if it timed out and the pool has not replied yet. */
int ovs_snapshot_is_synced(ovs_ctx_t *ctx, const char *volname, const char *snapname);

/* I/O, at any alignment. EBADF: no volume is open, or its access mode forbids the request. */

/* A read is short at the end of the volume. */
ssize_t ovs_read(ovs_ctx_t *ctx, void *buf, size_t nbytes, off_t offset);
/* EFBIG: it would extend past the end, and nothing is written. ENOSPC: the pool is full. */
ssize_t ovs_write(ovs_ctx_t *ctx, const void *buf, size_t nbytes, off_t offset);
/* Waits for all earlier requests, fails if one of those does, and makes every write durable.
 * EINVAL: the volume is open O_RDONLY. */
int ovs_flush(ovs_ctx_t *ctx);

/* Asynchronous I/O. The program must keep the buffer valid, and not touch it, until the request
 * completes. A timeout is relative, or from 10^9 seconds on an absolute time since the Unix
 * epoch. NULL means no timeout. */

/* EAGAIN: too many requests are waiting. */
int ovs_aio_read(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp);
int ovs_aio_write(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp);
/* Returns 0, EINPROGRESS or the request's errno. */
int ovs_aio_error(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp);
/* Returns what ovs_read() or ovs_write() would have. It may be called once for each request. */
ssize_t ovs_aio_return(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp);
/* Releases the library's state for a request that has completed. */
int ovs_aio_finish(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp);
/* Waits for the request to complete. EAGAIN: the timeout passed. EINTR: a signal handler ran. */
int ovs_aio_suspend(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp, const struct timespec *timeout);
/* Cancels the request, or all requests for NULL. Those that have not been sent fail with
 * ECANCELED. Returns AIO_CANCELED, AIO_NOTCANCELED or AIO_ALLDONE. EBADF: the context or the
 * request is unknown. */
int ovs_aio_cancel(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp);

/* Completions. A context's callbacks run on one thread of the library's, in the order in which
 * their requests were submitted. */

ovs_completion_t *ovs_aio_create_completion(ovs_callback_t complete_cb, void *arg);
int ovs_aio_readcb(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp, ovs_completion_t *completion);
int ovs_aio_writecb(ovs_ctx_t *ctx, struct ovs_aiocb *ovs_aiocbp, ovs_completion_t *completion);
int ovs_aio_flushcb(ovs_ctx_t *ctx, ovs_completion_t *completion);
/* Returns the request's result, once its callback has started. EINPROGRESS: it has not. */
ssize_t ovs_aio_return_completion(ovs_completion_t *completion);
/* Waits until the callback has returned or the completion is signalled. EINTR: the timeout passed. */
int ovs_aio_wait_completion(ovs_completion_t *completion, const struct timespec *timeout);
/* Returns 0 or EINVAL. */
int ovs_aio_signal_completion(ovs_completion_t *completion);
/* Allowed at any time. A pending callback still runs. */
int ovs_aio_release_completion(ovs_completion_t *completion);

/* Buffers that are shared with the server on "shm", so that aligned I/O on them is zero-copy. */

/* At most 1 GiB, aligned to 4096 bytes. ENOMEM. */
ovs_buffer_t *ovs_allocate(ovs_ctx_t *ctx, size_t size);
void *ovs_buffer_data(ovs_buffer_t *buffer);
size_t ovs_buffer_size(ovs_buffer_t *buffer);
/* EFAULT: it is not a buffer of this context. */
int ovs_deallocate(ovs_ctx_t *ctx, ovs_buffer_t *buffer);

#ifdef __cplusplus
}
#endif

#endif
