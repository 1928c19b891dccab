/* A server that is stopped, and later killed. For "pool", it serves the pool's backing device. */
#include "check.h"
#include <signal.h>

#define NETWORK_DEPTH 3
#define DEPTH (is_transport("tcp") ? NETWORK_DEPTH : 256)

static ovs_ctx_t *ctx;
static char data[BLOCK] __attribute__((aligned(BLOCK))), text[BLOCK] = "cancelled";
static struct ovs_aiocb requests[256];

/* Submits a request that stays in flight. Only a failed cancellation shows that it has been
 * sent. */
static void submit_until_sent(int (*submit)(ovs_ctx_t *, struct ovs_aiocb *),
                              struct ovs_aiocb *request)
{
    for (int pause = 1000;; pause *= 2) {
        OK(submit(ctx, request));
        usleep(pause);
        int answer = ovs_aio_cancel(ctx, request);
        if (answer == AIO_NOTCANCELED)
            return;
        CHECK(answer == AIO_CANCELED && wait_result(ctx, request) == -ECANCELED);
        CHECK(pause < 30000000);
    }
}

static void ignore(int signal)
{
    (void)signal;
}

static void waits_time_out_or_are_interrupted(struct ovs_aiocb *request)
{
    CHECK(ovs_aio_error(ctx, request) == EINPROGRESS);
    FAILS(ovs_aio_return(ctx, request), EINPROGRESS);
    FAILS(ovs_aio_finish(ctx, request), EINVAL);
    FAILS(ovs_aio_suspend(ctx, request, &(struct timespec){0}), EAGAIN);
    FAILS(ovs_aio_suspend(ctx, request, SHORT_TIMEOUT), EAGAIN);
    FAILS(ovs_aio_suspend(ctx, request, &(struct timespec){.tv_sec = time(NULL)}), EAGAIN);

    timer_t timer;
    signal(SIGUSR1, ignore);
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1};
    OK(timer_create(CLOCK_MONOTONIC, &event, &timer));
    OK(timer_settime(timer, 0, &(struct itimerspec){*SHORT_TIMEOUT, *SHORT_TIMEOUT}, NULL));
    FAILS(ovs_aio_suspend(ctx, request, NULL), EINTR);
    OK(timer_delete(timer));
    signal(SIGUSR1, SIG_IGN);
}

static void requests_beyond_the_depth_can_be_cancelled(void)
{
    COMMAND("stop");
    for (int i = 0; i < DEPTH; i++) {
        requests[i] = (struct ovs_aiocb){.aio_buf = data, .aio_nbytes = BLOCK, .aio_offset = i * BLOCK};
        if (i < DEPTH - 1)
            OK(ovs_aio_write(ctx, &requests[i]));
    }
    submit_until_sent(ovs_aio_write, &requests[DEPTH - 1]);

    atomic_int calls = 0;
    ovs_completion_t *completion = ovs_aio_create_completion(count_calls, &calls);
    struct ovs_aiocb one = {.aio_buf = text, .aio_nbytes = BLOCK, .aio_offset = MIB}, two = one;
    OK(ovs_aio_writecb(ctx, &one, completion));
    OK(ovs_aio_write(ctx, &two));
    waits_time_out_or_are_interrupted(&requests[0]);
    FAILS(ovs_aio_wait_completion(completion, SHORT_TIMEOUT), EINTR);
    CHECK(ovs_aio_cancel(ctx, &one) == AIO_CANCELED && ovs_aio_error(ctx, &two) == EINPROGRESS);
    OK(ovs_aio_wait_completion(completion, NULL));
    FAILS(ovs_aio_return_completion(completion), ECANCELED);
    CHECK(calls == 1 && wait_result(ctx, &one) == -ECANCELED);
    CHECK(ovs_aio_cancel(ctx, NULL) == AIO_NOTCANCELED && wait_result(ctx, &two) == -ECANCELED);
    OK(ovs_aio_release_completion(completion));

    COMMAND("resume");
    for (int i = 0; i < DEPTH; i++)
        CHECK(wait_result(ctx, &requests[i]) == BLOCK);
    CHECK(reads_back(ctx, MIB, "untouched"));
}

static void a_snapshot_that_times_out_is_not_kept(void)
{
    COMMAND("stop");
    FAILS(ovs_snapshot_create(ctx, "v", "late", 1), ETIMEDOUT);
    FAILS(ovs_snapshot_create(ctx, "v", "next", 0), EBUSY);
    OK(ovs_snapshot_is_synced(ctx, "v", "late"));
    COMMAND("resume");
    while (ovs_snapshot_is_synced(ctx, "v", "late") == 0)
        usleep(10000);
    FAILS(ovs_snapshot_is_synced(ctx, "v", "late"), ENOENT);
    OK(ovs_snapshot_create(ctx, "v", "next", 0));
}

static void every_flush_that_waits_for_a_failed_write_fails(void)
{
    /* The write is larger than the pool. */
    enum { SIZE = 25 * MIB };
    ovs_ctx_t *full = create_and_open("full", SIZE);
    struct ovs_aiocb request = {.aio_buf = calloc(SIZE, 1), .aio_nbytes = SIZE};
    ovs_completion_t *flushed[2];
    COMMAND("stop");
    OK(ovs_aio_write(full, &request));
    for (int i = 0; i < 2; i++) {
        flushed[i] = ovs_aio_create_completion(count_calls, NULL);
        OK(ovs_aio_flushcb(full, flushed[i]));
    }
    COMMAND("resume");
    CHECK(wait_result(full, &request) == -ENOSPC);
    for (int i = 0; i < 2; i++) {
        OK(ovs_aio_wait_completion(flushed[i], NULL));
        FAILS(ovs_aio_return_completion(flushed[i]), ENOSPC);
        OK(ovs_aio_release_completion(flushed[i]));
    }

    /* Only the result of destroying the context can report this write, which has no callback. */
    OK(ovs_aio_write(full, &request));
    FAILS(ovs_ctx_destroy(full), ENOSPC);
    free(request.aio_buf);
    OK(ovs_remove_volume(ctx, "full"));
}

static void destroying_reports_writes_that_may_be_lost(void)
{
    put(ctx, 2 * MIB, "not flushed");
    COMMAND("kill");
    FAILS(ovs_ctx_destroy(ctx), EIO);
}

static void everything_fails_once_the_server_is_dead(void)
{
    OK(ovs_create_volume(ctx, "other", MIB));
    COMMAND("stop");
    submit_until_sent(ovs_aio_read, &requests[0]);
    ovs_completion_t *flushed = ovs_aio_create_completion(count_calls, NULL);
    OK(ovs_aio_flushcb(ctx, flushed));
    COMMAND("kill");
    CHECK(wait_result(ctx, &requests[0]) == -EIO);
    OK(ovs_aio_wait_completion(flushed, NULL));
    FAILS(ovs_aio_return_completion(flushed), EIO);
    OK(ovs_aio_release_completion(flushed));

    FAILS(ovs_read(ctx, data, BLOCK, 0), EIO);
    FAILS(ovs_write(ctx, data, BLOCK, 0), EIO);
    FAILS(ovs_flush(ctx), EIO);
    FAILS(ovs_truncate(ctx, 8 * MIB), EIO);
    /* A pool that the process owns answers this from memory. */
    if (!is_transport("pool"))
        FAILS(ovs_stat(ctx, &(struct stat){0}), EIO);
    OK(ovs_ctx_destroy(ctx));

    ctx = context();
    FAILS(ovs_ctx_init(ctx, "v", O_RDWR), EIO);
    FAILS(ovs_create_volume(ctx, "w", MIB), EIO);
    FAILS(ovs_remove_volume(ctx, "other"), EIO);
    FAILS(ovs_truncate_volume(ctx, "v", 8 * MIB), EIO);
    FAILS(ovs_list_volumes(ctx, data, &(size_t){BLOCK}), EIO);
    FAILS(ovs_snapshot_create(ctx, "v", "s", 200), EIO);
    FAILS(ovs_snapshot_rollback(ctx, "v", "next"), EIO);
    FAILS(ovs_snapshot_remove(ctx, "v", "next"), EIO);
    FAILS(ovs_snapshot_is_synced(ctx, "v", "next"), EIO);
    FAILS(ovs_snapshot_list(ctx, "v", NULL, &(int){0}), EIO);

    COMMAND("start");
    OK(ovs_ctx_init(ctx, "v", O_RDWR));
    CHECK(reads_back(ctx, MIB, "untouched"));
}

int main(int argc, char **argv)
{
    init_test(argc, argv);
    ovs_ctx_attr_t *attr = attributes_for(argv[1]);
    OK(ovs_ctx_attr_set_network_qdepth(attr, NETWORK_DEPTH));
    ctx = context_from(attr);
    OK(ovs_create_volume(ctx, "v", 4 * MIB));
    OK(ovs_ctx_init(ctx, "v", O_RDWR));
    for (off_t offset = 0; offset < MIB; offset += 16 * BLOCK)
        put(ctx, offset, "allocated");
    put(ctx, MIB, "untouched");
    OK(ovs_flush(ctx));

    requests_beyond_the_depth_can_be_cancelled();
    a_snapshot_that_times_out_is_not_kept();
    every_flush_that_waits_for_a_failed_write_fails();
    everything_fails_once_the_server_is_dead();
    destroying_reports_writes_that_may_be_lost();
}
