/* Asynchronous requests and completions. stalls.c tests those that do not complete at once. */
#include "check.h"
#include <semaphore.h>

/* More requests than the queue depth. */
#define MANY 400
#define SIZE (4 * MIB)

static ovs_ctx_t *ctx;
static char data[MANY][BLOCK];
static struct ovs_aiocb requests[MANY];

static void bad_requests(void)
{
    struct ovs_aiocb bad[] = {
        {.aio_buf = data, .aio_nbytes = 1, .aio_offset = -1},
        {.aio_buf = data, .aio_nbytes = SIZE_MAX},
        {.aio_buf = NULL, .aio_nbytes = 1},
    };
    for (int i = 0; i < 4; i++) {
        struct ovs_aiocb *request = i < 3 ? &bad[i] : NULL;
        FAILS(ovs_aio_read(ctx, request), EINVAL);
        FAILS(ovs_aio_write(ctx, request), EINVAL);
        FAILS(ovs_aio_error(ctx, request), EINVAL);
        FAILS(ovs_aio_return(ctx, request), EINVAL);
        FAILS(ovs_aio_suspend(ctx, request, NULL), EINVAL);
        FAILS(ovs_aio_finish(ctx, request), EINVAL);
    }
    FAILS(ovs_aio_cancel(ctx, bad), EBADF);
    FAILS(ovs_aio_cancel(NULL, NULL), EBADF);

    struct ovs_aiocb request = {.aio_buf = data, .aio_nbytes = BLOCK, .aio_offset = INT64_MAX};
    FAILS(ovs_aio_read(ctx, &request), EOVERFLOW);
    request.aio_offset = SIZE - 1;
    OK(ovs_aio_write(ctx, &request));
    CHECK(wait_result(ctx, &request) == -EFBIG);
    OK(ovs_aio_read(ctx, &request));
    CHECK(wait_result(ctx, &request) == 1);
}

static void request_life_cycle(void)
{
    struct ovs_aiocb request = {.aio_buf = "hello", .aio_nbytes = 5, .aio_offset = BLOCK - 2};
    OK(ovs_aio_write(ctx, &request));
    while (ovs_aio_error(ctx, &request) == EINPROGRESS)
        usleep(1000);
    FAILS(ovs_aio_error(NULL, &request), EINVAL);
    FAILS(ovs_aio_return(NULL, &request), EINVAL);
    FAILS(ovs_aio_finish(NULL, &request), EINVAL);
    FAILS(ovs_aio_suspend(NULL, &request, NULL), EINVAL);
    FAILS(ovs_aio_suspend(ctx, &request, &(struct timespec){.tv_nsec = 1000000000}), EINVAL);
    OK(ovs_aio_suspend(ctx, &request, &(struct timespec){0}));
    OK(ovs_aio_error(ctx, &request));
    CHECK(ovs_aio_cancel(ctx, &request) == AIO_ALLDONE && ovs_aio_cancel(ctx, NULL) == AIO_ALLDONE);
    CHECK(ovs_aio_return(ctx, &request) == 5 && reads_back(ctx, BLOCK - 2, "hello"));
    FAILS(ovs_aio_return(ctx, &request), EINVAL);
    OK(ovs_aio_finish(ctx, &request));
    FAILS(ovs_aio_finish(ctx, &request), EINVAL);
    FAILS(ovs_aio_error(ctx, &request), EINVAL);
}

/* Each write shares its blocks with its neighbours, and the flush waits for them all. */
static void small_writes_do_not_undo_each_other(void)
{
    for (int i = 0; i < MANY; i++) {
        requests[i] = (struct ovs_aiocb){memset(data[i], i, 100), i * 100, 100, NULL};
        OK(ovs_aio_write(ctx, &requests[i]));
    }
    OK(ovs_flush(ctx));
    static char found[MANY][100];
    for (int i = 0; i < MANY; i++)
        CHECK(ovs_aio_error(ctx, &requests[i]) == 0 && wait_result(ctx, &requests[i]) == 100);
    CHECK(ovs_read(ctx, found, sizeof found, 0) == sizeof found);
    for (int i = 0; i < MANY; i++)
        OK(memcmp(found[i], data[i], 100));
}

static sem_t all_done;
static struct ovs_aiocb *next_expected;

/* Finishes its request and releases its completion, as a hypervisor's callback does. */
static void finish_request(ovs_completion_t *completion, void *request)
{
    CHECK(request == next_expected++);
    CHECK(ovs_aio_return_completion(completion) == BLOCK && wait_result(ctx, request) == BLOCK);
    OK(ovs_aio_release_completion(completion));
}

static void after_flush(ovs_completion_t *completion, void *unused)
{
    CHECK(unused == NULL && next_expected == requests + MANY);
    OK(ovs_aio_return_completion(completion));
    put(ctx, SIZE - 64, "a callback may wait for I/O");
    OK(sem_post(&all_done));
}

static void callbacks_run_in_order_without_polling(void)
{
    OK(sem_init(&all_done, 0, 0));
    next_expected = requests;
    for (int i = 0; i < MANY; i++) {
        /* The reads are of holes, so they complete before the writes around them. */
        requests[i] = (struct ovs_aiocb){data[i], i * BLOCK + (i % 2) * 2 * MIB, BLOCK, NULL};
        ovs_completion_t *completion = ovs_aio_create_completion(finish_request, &requests[i]);
        OK((i % 2 ? ovs_aio_readcb : ovs_aio_writecb)(ctx, &requests[i], completion));
    }
    ovs_completion_t *completion = ovs_aio_create_completion(after_flush, NULL);
    OK(ovs_aio_flushcb(ctx, completion));
    OK(ovs_aio_release_completion(completion));
    OK(sem_wait(&all_done));
}

static void *signal_completion(void *completion)
{
    OK(ovs_aio_signal_completion(completion));
    return NULL;
}

static void completions(void)
{
    RETURNS(ovs_aio_create_completion(NULL, NULL), NULL, EINVAL);
    FAILS(ovs_aio_return_completion(NULL), EINVAL);
    FAILS(ovs_aio_wait_completion(NULL, NULL), EINVAL);
    FAILS(ovs_aio_release_completion(NULL), EINVAL);
    CHECK(ovs_aio_signal_completion(NULL) == EINVAL);

    atomic_int calls = 0;
    ovs_completion_t *completion = ovs_aio_create_completion(count_calls, &calls);
    FAILS(ovs_aio_wait_completion(completion, SHORT_TIMEOUT), EINTR);
    FAILS(ovs_aio_wait_completion(completion, &(struct timespec){.tv_sec = time(NULL)}), EINTR);
    FAILS(ovs_aio_wait_completion(completion, &(struct timespec){.tv_sec = -1}), EINVAL);
    pthread_t thread;
    OK(pthread_create(&thread, NULL, signal_completion, completion));
    OK(ovs_aio_wait_completion(completion, NULL));
    OK(pthread_join(thread, NULL));
    FAILS(ovs_aio_return_completion(completion), EINPROGRESS);

    /* A completion can be reused. */
    struct ovs_aiocb request = {.aio_buf = data, .aio_nbytes = 7, .aio_offset = SIZE - 3};
    OK(ovs_aio_readcb(ctx, &request, completion));
    OK(ovs_aio_wait_completion(completion, &(struct timespec){.tv_sec = time(NULL) + 200}));
    CHECK(calls == 1 && ovs_aio_return_completion(completion) == 3);
    OK(ovs_aio_writecb(ctx, &request, completion));
    OK(ovs_aio_wait_completion(completion, &(struct timespec){.tv_sec = 200}));
    FAILS(ovs_aio_return_completion(completion), EFBIG);
    CHECK(calls == 2);
    OK(ovs_aio_release_completion(completion));
}

static void destroying_waits_for_requests_and_callbacks(void)
{
    atomic_int calls = 0;
    ovs_completion_t *completion = ovs_aio_create_completion(count_calls, &calls);
    for (int i = 0; i < MANY; i++) {
        requests[i] = (struct ovs_aiocb){strcpy(data[i], "the last"), i * BLOCK, BLOCK, NULL};
        OK(ovs_aio_writecb(ctx, &requests[i], completion));
    }
    OK(ovs_ctx_destroy(ctx));
    CHECK(calls == MANY);
    OK(ovs_aio_release_completion(completion));
    ctx = open_volume("v", O_RDONLY);
    CHECK(reads_back(ctx, (MANY - 1) * BLOCK, "the last"));
    OK(ovs_ctx_destroy(ctx));
}

int main(int argc, char **argv)
{
    init_test(argc, argv);
    ctx = create_and_open("v", SIZE);
    bad_requests();
    request_life_cycle();
    small_writes_do_not_undo_each_other();
    callbacks_run_in_order_without_polling();
    completions();
    destroying_waits_for_requests_and_callbacks();
}
