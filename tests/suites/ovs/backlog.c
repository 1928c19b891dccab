/* Requests do not pile up without bound behind a server that stands still. */
#include "check.h"

#define LIMIT 65536

int main(int argc, char **argv)
{
    static char data[BLOCK];
    static struct ovs_aiocb requests[2 * LIMIT];
    begin(argc, argv);
    ovs_ctx_t *ctx = created("v", MIB);
    ASK("stop");
    int accepted = 0;
    /* All are in one block, so each waits for the one before. Callbacks count until they run. */
    ovs_completion_t *completion = ovs_aio_create_completion(count, NULL);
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
    CHECK(outcome(ctx, &requests[accepted - 1]) == -ECANCELED);
    ASK("resume");
    OK(ovs_aio_wait_completion(completion, NULL));
    OK(ovs_aio_release_completion(completion));
    OK(ovs_aio_read(ctx, &requests[accepted]));
    CHECK(outcome(ctx, &requests[accepted]) == 1);
    OK(ovs_ctx_destroy(ctx));
}
