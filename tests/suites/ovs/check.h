/* Helpers for the C tests. Each test takes a transport, a host and a port as arguments, and
 * starts with an empty pool. */
#define _GNU_SOURCE
#include <errno.h>
#include <openvstorage/volumedriver.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CHECK(condition)                                                                 \
    do {                                                                                 \
        if (!(condition)) {                                                              \
            fprintf(stderr, "%s:%d: %s; errno: %m\n", __FILE__, __LINE__, #condition);   \
            exit(1);                                                                     \
        }                                                                                \
    } while (0)

#define OK(call) CHECK((call) == 0)
#define RETURNS(call, value, error) CHECK((errno = 0, (call) == (value) && errno == (error)))
#define FAILS(call, error) RETURNS(call, -1, error)

/* Sends a command, such as "kill", to the Rust test harness, and waits until it has been
 * executed. */
#define COMMAND(...)                                                                     \
    do {                                                                                 \
        printf(__VA_ARGS__);                                                             \
        CHECK(puts("") >= 0 && fflush(stdout) == 0 && getchar() == '\n');                \
    } while (0)

#define BLOCK 4096
#define MIB (1 << 20)
#define SHORT_TIMEOUT (&(struct timespec){.tv_nsec = 20 * 1000 * 1000})

static char **arguments;

static inline void init_test(int argc, char **argv)
{
    CHECK(argc == 4);
    arguments = argv;
    /* A hang is a failure. */
    alarm(300);
}

static inline bool is_transport(const char *name)
{
    return strcmp(arguments[1], name) == 0;
}

static inline ovs_ctx_attr_t *attributes_for(const char *transport)
{
    ovs_ctx_attr_t *attr = ovs_ctx_attr_new();
    OK(ovs_ctx_attr_set_transport(attr, transport, arguments[2], atoi(arguments[3])));
    return attr;
}

/* Creates a context, and destroys the attributes. */
static inline ovs_ctx_t *context_from(ovs_ctx_attr_t *attr)
{
    ovs_ctx_t *ctx = ovs_ctx_new(attr);
    CHECK(ctx != NULL);
    OK(ovs_ctx_attr_destroy(attr));
    return ctx;
}

static inline ovs_ctx_t *context(void)
{
    return context_from(attributes_for(arguments[1]));
}

static inline ovs_ctx_t *open_volume(const char *name, int mode)
{
    ovs_ctx_t *ctx = context();
    OK(ovs_ctx_init(ctx, name, mode));
    return ctx;
}

static inline ovs_ctx_t *create_and_open(const char *name, uint64_t size)
{
    ovs_ctx_t *ctx = context();
    OK(ovs_create_volume(ctx, name, size));
    OK(ovs_ctx_init(ctx, name, O_RDWR));
    return ctx;
}

static inline off_t size_of(ovs_ctx_t *ctx)
{
    struct stat st;
    OK(ovs_stat(ctx, &st));
    return st.st_size;
}

static inline void put(ovs_ctx_t *ctx, off_t offset, const char *text)
{
    CHECK(ovs_write(ctx, text, strlen(text), offset) == (ssize_t)strlen(text));
}

static inline bool reads_back(ovs_ctx_t *ctx, off_t offset, const char *text)
{
    char found[64] = "";
    return ovs_read(ctx, found, strlen(text), offset) >= 0 && strcmp(found, text) == 0;
}

/* Waits for a request and finishes it. Returns its result, or its errno negated. */
static inline ssize_t wait_result(ovs_ctx_t *ctx, struct ovs_aiocb *request)
{
    OK(ovs_aio_suspend(ctx, request, NULL));
    int error = ovs_aio_error(ctx, request);
    ssize_t result = ovs_aio_return(ctx, request);
    CHECK(error == 0 ? result >= 0 : result == -1 && errno == error);
    OK(ovs_aio_finish(ctx, request));
    return error == 0 ? result : -error;
}

/* A callback that counts its calls in an atomic_int, if it has one. */
static inline void count_calls(ovs_completion_t *completion, void *calls)
{
    CHECK(completion != NULL);
    if (calls != NULL)
        ++*(atomic_int *)calls;
}
