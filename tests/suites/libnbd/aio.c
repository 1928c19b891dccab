/* Connecting, callbacks and event loops. Runs unchanged on libnbd and on libblkring-nbd.
 * usage: aio HOST PORT TLS_URI CERTIFICATES, where each server has 64 MiB of memory. */
#include <poll.h>
#include <pthread.h>

#include "check.h"

struct call {
    int answer;
    int set_error;
    int calls, frees, error;
};

static int completed(void *data, int *error)
{
    struct call *call = data;
    CHECK(call->frees == 0);
    call->calls++;
    call->error = *error;
    *error = call->set_error;
    return call->answer;
}

static void freed(void *data)
{
    ((struct call *)data)->frees++;
}

static nbd_completion_callback completion_for(struct call *call)
{
    return (nbd_completion_callback){.callback = completed, .user_data = call, .free = freed};
}

/* Runs one iteration of an application's own event loop. */
static void run_event_loop_once(struct nbd_handle *h)
{
    unsigned direction = nbd_aio_get_direction(h);
    struct pollfd fd = {.fd = nbd_aio_get_fd(h)};
    fd.events = (direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
                (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0);
    CHECK(poll(&fd, 1, 120000) == 1);
    CHECK((fd.revents & ~POLLOUT ? nbd_aio_notify_read(h) : nbd_aio_notify_write(h)) == 0);
}

static void drain(struct nbd_handle *h)
{
    while (nbd_aio_in_flight(h) > 0)
        run_event_loop_once(h);
}

static void an_event_loop_from_start_to_end(const char *host, const char *port)
{
    enum { COUNT = 3000, BYTES = 2048 };
    static char written[COUNT][BYTES], found[COUNT][BYTES];
    struct call call = {.answer = 1};
    nbd_completion_callback count = {.callback = completed, .user_data = &call};
    struct nbd_handle *h = nbd_create();
    CHECK(nbd_aio_connect_tcp(h, host, port) == 0);
    while (nbd_aio_is_connecting(h))
        run_event_loop_once(h);
    CHECK(nbd_aio_is_ready(h) && nbd_get_size(h) == 64 << 20);

    for (int i = 0; i < COUNT; i++) {
        memset(written[i], i, BYTES);
        CHECK(nbd_aio_pwrite(h, written[i], BYTES, i * BYTES, count, 0) > 0);
    }
    drain(h);
    memset(written[1], 0, BYTES);
    CHECK(nbd_aio_zero(h, BYTES, BYTES, count, LIBNBD_CMD_FLAG_FUA) > 0);
    CHECK(nbd_aio_trim(h, BYTES, 32 << 20, count, 0) > 0);
    CHECK(nbd_aio_cache(h, BYTES, 0, count, 0) > 0);
    CHECK(nbd_aio_flush(h, count, 0) > 0);
    drain(h);
    for (int i = 0; i < COUNT; i++)
        CHECK(nbd_aio_pread(h, found[i], BYTES, i * BYTES, count, 0) > 0);
    drain(h);
    CHECK(call.calls == 2 * COUNT + 4 && memcmp(found, written, sizeof found) == 0);
    FAILS(nbd_aio_peek_command_completed(h), EINVAL);

    CHECK(nbd_aio_disconnect(h, 0) == 0);
    FAILS(nbd_aio_flush(h, NBD_NULL_COMPLETION, 0), EINVAL);
    while (!nbd_aio_is_closed(h))
        run_event_loop_once(h);
    nbd_close(h);
}

static void callbacks_decide_how_commands_retire(void)
{
    struct nbd_handle *h = NBDKIT("--filter=error", "null", "1M", "error-zero-rate=1",
                                  "error=ENOSPC");
    struct call kept = {.answer = 0}, changed = {.answer = -1, .set_error = EDOM};
    struct call failed = {.answer = 0}, refused = {.answer = 1};
    int64_t first = nbd_aio_flush(h, completion_for(&kept), 0);
    drain(h);
    int64_t second = nbd_aio_flush(h, completion_for(&changed), 0);
    int64_t third = nbd_aio_zero(h, 512, 0, completion_for(&failed), 0);
    drain(h);
    CHECK(kept.calls == 1 && kept.error == 0 && failed.error == ENOSPC);
    CHECK(nbd_aio_peek_command_completed(h) == first);
    FAILS(nbd_aio_command_completed(h, third), ENOSPC);
    FAILS(nbd_aio_command_completed(h, second), EDOM);
    CHECK(nbd_aio_command_completed(h, first) == 1 && nbd_aio_command_completed(h, first) == 0);
    CHECK(kept.frees == 1 && changed.frees == 1 && failed.frees == 1);

    FAILS(nbd_aio_zero(h, 0, 0, completion_for(&refused), 0), EINVAL);
    CHECK(refused.calls == 0 && refused.frees == 1);
    CHECK(nbd_poll(h, 1) == 0);
    finish(h);
}

static int check_extents(void *data, const char *context, uint64_t offset, uint32_t *entries,
                         size_t count, int *error)
{
    const uint32_t expected[] = {1 << 20, LIBNBD_STATE_HOLE | LIBNBD_STATE_ZERO, 1 << 16, 0};
    CHECK(strcmp(context, "base:allocation") == 0 && offset == 0 && *error == 0);
    CHECK(count >= 4 && memcmp(entries, expected, sizeof expected) == 0);
    ++*(int *)data;
    return 0;
}

static void block_status(void)
{
    struct nbd_handle *h = NBDKIT("data", "@1048576 1*65536", "size=2M");
    int calls = 0;
    nbd_extent_callback on_extents = {.callback = check_extents, .user_data = &calls};
    CHECK(nbd_can_meta_context(h, "base:allocation") == 1 && nbd_can_meta_context(h, "x:") == 0);
    CHECK(nbd_block_status(h, 2 << 20, 0, on_extents, 0) == 0);
    CHECK(nbd_aio_block_status(h, 2 << 20, 0, on_extents, NBD_NULL_COMPLETION, 0) > 0);
    drain(h);
    CHECK(calls == 2);
    finish(h);
}

static int append_export_name(void *data, const char *name, const char *description)
{
    (void)description;
    strcat(data, name);
    return 0;
}

static void exports_by_name(void)
{
    char *argv[] = {"nbdkit", "-s", "--filter=exportname", "null", "5", "exportname=a",
                    "exportname=b", "exportname-list=explicit", "exportname-strict=1", NULL};
    char names[8] = "";
    struct nbd_handle *h = nbd_create();
    CHECK(nbd_set_opt_mode(h, true) == 0 && nbd_connect_command(h, argv) == 0);
    nbd_list_callback on_export = {.callback = append_export_name, .user_data = names};
    CHECK(nbd_opt_list(h, on_export) == 2);
    CHECK(strcmp(names, "ab") == 0 && nbd_set_export_name(h, "c") == 0);
    FAILS(nbd_opt_go(h), ENOENT);
    CHECK(nbd_set_export_name(h, "b") == 0 && nbd_opt_go(h) == 0 && nbd_get_size(h) == 5);
    char *name = nbd_get_export_name(h);
    CHECK(strcmp(name, "b") == 0);
    free(name);
    FAILS(nbd_set_export_name(h, "a"), EINVAL);
    finish(h);
}

static void tls(const char *uri, const char *certificates)
{
    struct nbd_handle *h = nbd_create();
    CHECK(nbd_set_tls_certificates(h, certificates) == 0 && nbd_connect_uri(h, uri) == 0);
    CHECK(nbd_get_tls_negotiated(h) == 1 && nbd_get_tls(h) == LIBNBD_TLS_REQUIRE);
    CHECK(nbd_zero(h, 512, 0, 0) == 0);
    finish(h);

    h = nbd_create();
    FAILS(nbd_connect_unix(h, "/nonexistent/nbd.sock"), ENOENT);
    CHECK(nbd_aio_is_dead(h));
    nbd_close(h);
}

static void *zero_repeatedly(void *h)
{
    CHECK(nbd_get_error() == NULL);
    for (int i = 0; i < 100; i++)
        CHECK(nbd_zero(h, 512, 0, 0) == 0);
    return NULL;
}

static void threads_share_a_handle_but_not_errors(void)
{
    struct nbd_handle *h = NBDKIT("null", "1M");
    pthread_t threads[3];
    FAILS(nbd_zero(h, 0, 0, 0), EINVAL);
    for (int i = 0; i < 3; i++)
        CHECK(pthread_create(&threads[i], NULL, zero_repeatedly, h) == 0);
    for (int i = 0; i < 3; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
    finish(h);
}

int main(int argc, char **argv)
{
    CHECK(argc == 5);
    an_event_loop_from_start_to_end(argv[1], argv[2]);
    callbacks_decide_how_commands_retire();
    block_status();
    exports_by_name();
    tls(argv[3], argv[4]);
    threads_share_a_handle_but_not_errors();
    return 0;
}
