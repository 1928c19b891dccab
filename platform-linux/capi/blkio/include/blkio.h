/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * The interface of libblkio 1.5, provided by blkring. docs/libblkio.md is the manual.
 *
 * A function that returns int returns a negative errno on failure, and sets the message that
 * blkio_get_error_msg() returns. Offsets and lengths are in bytes.
 */
#ifndef BLKIO_H
#define BLKIO_H

#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/select.h> /* sigset_t, which <signal.h> hides from strict ISO C */
#include <sys/uio.h>
#include <time.h>

#ifdef __cplusplus
extern "C" {
#endif

struct timespec;

/* A device instance: first created, then connected, then started. Its functions are thread-safe. */
struct blkio;
/* A queue of an instance. Only one thread may use it at a time. */
struct blkioq;

struct blkio_mem_region {
    void *addr;        /* a multiple of "mem-region-alignment" */
    size_t len;        /* a multiple of "mem-region-alignment" */
    uint64_t iova;     /* must be 0 */
    int64_t fd_offset; /* the offset in fd that addr maps */
    int fd;            /* may be -1 unless "needs-mem-region-fd" */
    uint32_t flags;    /* must be 0 */
};

struct blkio_completion {
    void *user_data;
    const char *error_msg; /* NULL on success; never freed */
    int ret;               /* 0, a count of zones, or a negative errno */
    uint8_t reserved_[12];
};

enum {
    BLKIO_REQ_FUA = 1 << 0,        /* write and write zeroes: durable on completion */
    BLKIO_REQ_NO_UNMAP = 1 << 1,   /* write zeroes: the space stays allocated */
    BLKIO_REQ_NO_FALLBACK = 1 << 2 /* write zeroes: -ENOTSUP rather than plain writes */
};

enum blkio_zone_type {
    BLKIO_ZONE_TYPE_CONVENTIONAL = 1,
    BLKIO_ZONE_TYPE_SEQWRITE_REQ = 2,
    BLKIO_ZONE_TYPE_SEQWRITE_PREF = 3
};

enum blkio_zone_state {
    BLKIO_ZONE_STATE_EMPTY = 1,
    BLKIO_ZONE_STATE_IMP_OPEN = 2,
    BLKIO_ZONE_STATE_EXP_OPEN = 3,
    BLKIO_ZONE_STATE_CLOSED = 4,
    BLKIO_ZONE_STATE_READONLY = 13,
    BLKIO_ZONE_STATE_FULL = 14,
    BLKIO_ZONE_STATE_OFFLINE = 15
};

struct blkio_zone {
    uint64_t start;
    uint64_t len;
    uint64_t capacity;
    uint64_t write_pointer; /* from the start of the device */
    uint8_t zone_type;
    uint8_t zone_state;
    uint8_t reset; /* 1 if the device recommends a reset */
    uint8_t reserved_[29];
};

/* The message of this thread's latest failed call. It is valid until another call fails. */
const char *blkio_get_error_msg(void);

int blkio_create(const char *driver, struct blkio **bp);
int blkio_connect(struct blkio *b);
int blkio_start(struct blkio *b);
/* Destroys the queues, unmaps and frees the regions, and sets *bp to NULL. */
void blkio_destroy(struct blkio **bp);

/* The _str calls convert to and from any type. Release the result of blkio_get_str with free(). */
int blkio_get_bool(struct blkio *b, const char *name, bool *value);
int blkio_get_int(struct blkio *b, const char *name, int *value);
int blkio_get_uint64(struct blkio *b, const char *name, uint64_t *value);
int blkio_get_str(struct blkio *b, const char *name, char **value);
int blkio_set_bool(struct blkio *b, const char *name, bool value);
int blkio_set_int(struct blkio *b, const char *name, int value);
int blkio_set_uint64(struct blkio *b, const char *name, uint64_t value);
int blkio_set_str(struct blkio *b, const char *name, const char *value);

/* Regions may be mapped and unmapped while queues run, but not while a request uses them. */
int blkio_alloc_mem_region(struct blkio *b, struct blkio_mem_region *region, size_t len);
void blkio_free_mem_region(struct blkio *b, const struct blkio_mem_region *region);
int blkio_map_mem_region(struct blkio *b, const struct blkio_mem_region *region);
void blkio_unmap_mem_region(struct blkio *b, const struct blkio_mem_region *region);

/* NULL if no queue has the index. */
struct blkioq *blkio_get_queue(struct blkio *b, int index);
struct blkioq *blkio_get_poll_queue(struct blkio *b, int index);
/* These return the new queue's index. */
int blkio_add_queue(struct blkio *b);
int blkio_add_poll_queue(struct blkio *b);
int blkio_remove_queue(struct blkio *b, int index);
int blkio_remove_poll_queue(struct blkio *b, int index);

/*
 * Requests. Any number may be queued; blkioq_do_io() submits them. Each has one completion, which
 * also reports an invalid argument. All memory passed here must stay valid until that is returned.
 */
void blkioq_read(struct blkioq *q, uint64_t start, void *buf, size_t len, void *user_data,
                 uint32_t flags);
void blkioq_write(struct blkioq *q, uint64_t start, const void *buf, size_t len, void *user_data,
                  uint32_t flags);
void blkioq_readv(struct blkioq *q, uint64_t start, const struct iovec *iovec, int iovcnt,
                  void *user_data, uint32_t flags);
void blkioq_writev(struct blkioq *q, uint64_t start, const struct iovec *iovec, int iovcnt,
                   void *user_data, uint32_t flags);
void blkioq_write_zeroes(struct blkioq *q, uint64_t start, uint64_t len, void *user_data,
                         uint32_t flags);
void blkioq_discard(struct blkioq *q, uint64_t start, uint64_t len, void *user_data,
                    uint32_t flags);
void blkioq_flush(struct blkioq *q, void *user_data, uint32_t flags);

/* The zones array need not lie in a mapped region. */
void blkioq_report_zones(struct blkioq *q, uint64_t offset, struct blkio_zone *zones,
                         uint32_t nr_zones, void *user_data, uint32_t flags);
void blkioq_open_zone(struct blkioq *q, uint64_t offset, void *user_data, uint32_t flags);
void blkioq_close_zone(struct blkioq *q, uint64_t offset, void *user_data, uint32_t flags);
void blkioq_finish_zone(struct blkioq *q, uint64_t offset, void *user_data, uint32_t flags);
void blkioq_reset_zone(struct blkioq *q, uint64_t offset, void *user_data, uint32_t flags);
void blkioq_open_all_zones(struct blkioq *q, void *user_data, uint32_t flags);
void blkioq_close_all_zones(struct blkioq *q, void *user_data, uint32_t flags);
void blkioq_finish_all_zones(struct blkioq *q, void *user_data, uint32_t flags);
void blkioq_reset_all_zones(struct blkioq *q, void *user_data, uint32_t flags);
/* Aliases of the previous four, under the names in libblkio's manual. */
void blkioq_open_zone_all(struct blkioq *q, void *user_data, uint32_t flags);
void blkioq_close_zone_all(struct blkioq *q, void *user_data, uint32_t flags);
void blkioq_finish_zone_all(struct blkioq *q, void *user_data, uint32_t flags);
void blkioq_reset_zone_all(struct blkioq *q, void *user_data, uint32_t flags);

/*
 * EXTENSION: libblkio has no such function.
 *
 * Writes at the write pointer of the zone that starts at zone_start. On success, the device offset
 * at which the data was written is stored in *offset, unless offset is NULL. It is stored no later
 * than the call that returns the completion. Accepts BLKIO_REQ_FUA.
 */
#define BLKIO_HAS_ZONE_APPEND 1
void blkioq_zone_append(struct blkioq *q, uint64_t zone_start, const void *buf, size_t len,
                        uint64_t *offset, void *user_data, uint32_t flags);

/*
 * Submits the queued requests, and returns from min_completions to max_completions completions. A
 * timeout of NULL waits without limit; any other is reduced by the time that the call took.
 * After -ETIME or -EINTR, the completions that had arrived are kept for the next call.
 */
int blkioq_do_io(struct blkioq *q, struct blkio_completion *completions, int min_completions,
                 int max_completions, struct timespec *timeout);
/* Sleeps with sig as the signal mask, as ppoll() does, and may fail with -EINTR. */
int blkioq_do_io_interruptible(struct blkioq *q, struct blkio_completion *completions,
                               int min_completions, int max_completions, struct timespec *timeout,
                               const sigset_t *sig);

/*
 * Returns an eventfd that the queue owns, or -1. When it is readable, read 8 bytes from it and then
 * call blkioq_do_io().
 */
int blkioq_get_completion_fd(struct blkioq *q);
void blkioq_set_completion_fd_enabled(struct blkioq *q, bool enable);

#ifdef __cplusplus
}
#endif

#endif
