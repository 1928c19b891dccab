/* The number of requests that wait for a stopped server is bounded. */
#include "check.h"

#define LIMIT 65536

int main(int argc, char **argv)
{
    static char data[BLOCK];
    static struct ovs_aiocb requests[2 * LIMIT];
    init_test(argc, argv);
    ovs_ctx_t *ctx = create_and_open("v", MIB);
    COMMAND("stop");
    int accepted = 0;
    /* All write to one block, so each waits for the one before. A request counts against the
     * limit until its callback runs. */
    ovs_completion_t *completion = ovs_aio_create_completion(count_calls, NULL);
    for (; accepted < 2 * LIMIT - 1; accepted++) {
        requests[accepted] = (struct ovs_aiocb){.aio_buf = data, .aio_nbytes = 1};
        if (ovs_aio_writecb(ctx, &requests[accepted], completion) != 0)
            break;
    }
    CHECK(errno == EAGAIN && accepted == LIMIT);
    FAILS(ovs_aio_read(ctx, &requests[accepted]), EAGAIN);
    FAILS(ovs_aio_write(ctx, &requests[accepted]), EAGAIN);
    FAILS(ovs_aio_flushcb(ctx, completion), EAGAIN);
    CHECK(ovs_aio_cancel(ctx, NULL) != AIO_ALLDONE);
    CHECK(wait_result(ctx, &requests[accepted - 1]) == -ECANCELED);
    COMMAND("resume");
    OK(ovs_aio_wait_completion(completion, NULL));
    OK(ovs_aio_release_completion(completion));
    OK(ovs_aio_read(ctx, &requests[accepted]));
    CHECK(wait_result(ctx, &requests[accepted]) == 1);
    OK(ovs_ctx_destroy(ctx));
}
