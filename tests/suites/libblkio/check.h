/* Helpers shared by the C tests. Each test is run as: PROGRAM DRIVER PATH [PROPERTY VALUE]... */
#define _GNU_SOURCE
#include <blkio.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { BLOCK = 4096, TIMEOUT_SECONDS = 120 };

#define EQUAL(actual, expected) equal((actual), (expected), #actual, __FILE__, __LINE__)
#define CHECK(condition) equal(!!(condition), 1, #condition, __FILE__, __LINE__)
#define OK(call) EQUAL(call, 0)
#define FAILS(call, error) (set_stale_message(), EQUAL(call, -(error)), CHECK(has_new_message()))
/* Queues one request on q, waits for its completion, and checks its result. */
#define COMPLETES_WITH(request, expected) \
    (request, equal(complete(q), (expected), #request, __FILE__, __LINE__))

static const char *driver, *path;
static char **extra_properties;

static inline void equal(int64_t actual, int64_t expected, const char *what, const char *file,
                         int line)
{
    if (actual != expected) {
        fprintf(stderr, "%s:%d: on %s, %s is %lld, not %lld; last error: %s\n", file, line, driver,
                what, (long long)actual, (long long)expected, blkio_get_error_msg());
        exit(1);
    }
}

/* Sets a known error message, so that FAILS can tell whether a call has replaced it. */
static inline void set_stale_message(void)
{
    struct blkio *b;
    blkio_create("stale", &b);
}

static inline bool has_new_message(void)
{
    return *blkio_get_error_msg() && !strstr(blkio_get_error_msg(), "stale");
}

static inline void set_up(int argc, char **argv)
{
    CHECK(argc >= 3 && argc % 2 == 1);
    driver = argv[1], path = argv[2], extra_properties = argv + 3;
    alarm(5 * TIMEOUT_SECONDS);
}

static inline bool driver_is(const char *start)
{
    return strncmp(driver, start, strlen(start)) == 0;
}

static inline struct blkio *created(void)
{
    struct blkio *b;
    OK(blkio_create(driver, &b));
    OK(blkio_set_str(b, "path", path));
    for (char **pair = extra_properties; *pair; pair += 2)
        OK(blkio_set_str(b, pair[0], pair[1]));
    return b;
}

static inline struct blkio *connected(void)
{
    struct blkio *b = created();
    OK(blkio_connect(b));
    return b;
}

static inline struct blkio *started(void)
{
    struct blkio *b = connected();
    OK(blkio_start(b));
    return b;
}

/* Reads a bool, int or uint64 property as a number. */
static inline uint64_t property(struct blkio *b, const char *name)
{
    char *text;
    OK(blkio_get_str(b, name, &text));
    uint64_t value = strcmp(text, "true") == 0 ? 1 : strtoull(text, NULL, 10);
    free(text);
    return value;
}

static inline const char *depth_property(void)
{
    return driver_is("virtio") ? "queue-size" : "num-entries";
}

/* Allocates and maps a region that lives as long as b. */
static inline char *mapped_memory(struct blkio *b, size_t len)
{
    struct blkio_mem_region region;
    OK(blkio_alloc_mem_region(b, &region, len));
    OK(blkio_map_mem_region(b, &region));
    return region.addr;
}

static inline int complete(struct blkioq *q)
{
    struct blkio_completion done;
    struct timespec timeout = {.tv_sec = TIMEOUT_SECONDS};
    EQUAL(blkioq_do_io(q, &done, 1, 1, &timeout), 1);
    EQUAL(done.error_msg != NULL && *done.error_msg, done.ret < 0);
    return done.ret;
}

/* Waits for one completion on the completion fd, as an event loop does. */
static inline struct blkio_completion complete_by_event(struct blkioq *q)
{
    struct pollfd watched = {.fd = blkioq_get_completion_fd(q), .events = POLLIN};
    struct blkio_completion done;
    for (int count = 0; count != 1;) {
        uint64_t ignored;
        EQUAL(poll(&watched, 1, TIMEOUT_SECONDS * 1000), 1);
        EQUAL(read(watched.fd, &ignored, sizeof ignored), 8);
        CHECK((count = blkioq_do_io(q, &done, 0, 1, NULL)) >= 0);
    }
    return done;
}

static inline bool is_all(const char *bytes, size_t len, char value)
{
    return bytes[0] == value && memcmp(bytes, bytes + 1, len - 1) == 0;
}
