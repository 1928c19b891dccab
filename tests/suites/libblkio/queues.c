/* Blocking, polled and event-driven waits, poll queues, and adding and removing queues. */
#include "check.h"

static struct blkio *b;
static struct blkioq *q;
static char *data;

static void arguments(void)
{
    struct blkio_completion done;
    struct timespec bad = {.tv_nsec = 1000000000}, negative = {.tv_sec = -1}, long_time = {1000, 0};
    FAILS(blkioq_do_io(q, &done, 1, 1, NULL), EINVAL);
    blkioq_flush(q, NULL, 0);
    FAILS(blkioq_do_io(q, &done, 1, 0, NULL), EINVAL);
    FAILS(blkioq_do_io(q, &done, -1, 1, NULL), EINVAL);
    FAILS(blkioq_do_io(q, NULL, 0, 1, NULL), EINVAL);
    FAILS(blkioq_do_io(NULL, &done, 0, 1, NULL), EINVAL);
    FAILS(blkioq_do_io(q, &done, 1, 1, &bad), EINVAL);
    FAILS(blkioq_do_io(q, &done, 1, 1, &negative), EINVAL);
    EQUAL(blkioq_do_io(q, &done, 1, 1, &long_time), 1);
    CHECK(long_time.tv_sec < 1000 && long_time.tv_sec > 0);
}

static void polling(void)
{
    struct blkio_completion done;
    blkioq_read(q, 0, data, BLOCK, &done, 0);
    while (blkioq_do_io(q, &done, 0, 1, NULL) == 0)
        sched_yield();
    CHECK(done.user_data == &done && done.ret == 0);
}

/* Queues more requests than the ring holds. Some take several commands, and one is invalid. */
static void *events(void *unused)
{
    enum { COUNT = 40 };
    for (intptr_t i = 0; i < COUNT; i++) {
        if (i % 4 == 0)
            blkioq_write_zeroes(q, i * BLOCK, BLOCK, (void *)i, BLKIO_REQ_FUA);
        else
            blkioq_write(q, i * BLOCK, data, BLOCK, (void *)i, i == 5 ? ~0u : i % 2u);
    }
    OK(blkioq_do_io(q, NULL, 0, 0, NULL));
    for (int i = 0; i < COUNT; i++) {
        struct blkio_completion done = complete_by_event(q);
        EQUAL(done.ret, done.user_data == (void *)5 ? -EINVAL : 0);
    }
    return unused;
}

static void completion_fd(void)
{
    struct blkio_completion done;
    uint64_t ignored;
    pthread_t thread;
    int fd = blkioq_get_completion_fd(q);
    CHECK(fd >= 0 && (fcntl(fd, F_GETFL) & O_NONBLOCK) && fd == blkioq_get_completion_fd(q));
    blkioq_set_completion_fd_enabled(q, true);
    events(NULL);
    COMPLETES_WITH(blkioq_flush(q, NULL, 0), 0);
    OK(pthread_create(&thread, NULL, events, NULL) || pthread_join(thread, NULL));

    /* Enabling the fd also covers a request already in flight, and it may be set to blocking. */
    OK(fcntl(fd, F_SETFL, 0));
    for (int round = 0; round < 5; round++) {
        blkioq_set_completion_fd_enabled(q, false);
        COMPLETES_WITH(blkioq_read(q, 0, data, BLOCK, NULL, 0), 0);
        blkioq_read(q, 0, data, BLOCK, NULL, 0);
        OK(blkioq_do_io(q, NULL, 0, 0, NULL));
        blkioq_set_completion_fd_enabled(q, true);
        do
            EQUAL(read(fd, &ignored, sizeof ignored), 8);
        while (blkioq_do_io(q, &done, 0, 1, NULL) == 0);
        OK(done.ret);
    }

    /* An idle queue stops signalling its fd. */
    struct pollfd watched = {.fd = fd, .events = POLLIN};
    for (int spurious = 0; poll(&watched, 1, 300) == 1; spurious++) {
        CHECK(spurious < 10 && read(fd, &ignored, sizeof ignored) == 8);
        OK(blkioq_do_io(q, &done, 0, 1, NULL));
    }
}

static void adding_and_removing(void)
{
    FAILS(blkio_remove_queue(b, -1), ENOENT);
    FAILS(blkio_remove_poll_queue(b, 0), ENOENT);
    CHECK(blkio_get_queue(b, 2) == NULL && blkio_get_queue(b, -1) == NULL);
    blkioq_read(q, 0, data, BLOCK, NULL, 0);
    OK(blkioq_do_io(q, NULL, 0, 0, NULL) || blkio_remove_queue(b, 0));
    FAILS(blkio_remove_queue(b, 0), ENOENT);
    CHECK(blkio_get_queue(b, 0) == NULL && (q = blkio_get_queue(b, 1)) != NULL);
    polling();
    if (!property(b, "can-add-queues"))
        return FAILS(blkio_add_queue(b), ENOTSUP);
    EQUAL(blkio_add_queue(b), 0);
    EQUAL(blkio_add_queue(b), 2);
    q = blkio_get_queue(b, 2);
    polling();
    EQUAL(blkio_add_poll_queue(b), property(b, "supports-poll-queues") ? 0 : -EINVAL);
}

/* Also checks that a failed blkio_start() leaves the instance connected. */
static void poll_queues(void)
{
    struct blkio_completion done;
    sigset_t none;
    sigemptyset(&none);
    b = connected();
    OK(blkio_set_int(b, "num-queues", INT32_MAX) || blkio_set_int(b, "num-poll-queues", 1));
    FAILS(blkio_start(b), EINVAL);
    OK(blkio_set_int(b, "num-queues", 0));
    if (driver_is("virtio")) {
        FAILS(blkio_set_int(b, "queue-size", 100), EINVAL);
        OK(blkio_set_int(b, "queue-size", property(b, "max-queue-size") >= 512 ? 512 : 256));
    } else {
        OK(blkio_set_int(b, "num-entries", 32769));
        FAILS(blkio_start(b), EINVAL);
        OK(blkio_set_int(b, "num-entries", 16));
    }
    if (!property(b, "supports-poll-queues")) {
        CHECK(driver_is("io_uring") && strncmp(path, "/dev/", 5) != 0);
        FAILS(blkio_start(b), EINVAL);
        OK(blkio_set_int(b, "num-poll-queues", 0) || blkio_start(b));
        return EQUAL(blkio_add_queue(b), 0);
    }
    OK(blkio_start(b));
    CHECK(blkio_get_queue(b, 0) == NULL && (q = blkio_get_poll_queue(b, 0)) != NULL);
    data = mapped_memory(b, BLOCK);
    blkioq_set_completion_fd_enabled(q, true);
    EQUAL(blkioq_get_completion_fd(q), -1);
    COMPLETES_WITH(blkioq_write(q, 0, data, BLOCK, NULL, 0), 0);
    COMPLETES_WITH(blkioq_flush(q, NULL, 0), 0);
    polling();
    FAILS(blkioq_do_io_interruptible(q, &done, 0, 1, NULL, &none), ENOTSUP);
    OK(blkio_remove_poll_queue(b, 0));
}

int main(int argc, char **argv)
{
    set_up(argc, argv);
    b = connected();
    OK(blkio_set_int(b, "num-queues", 2) || blkio_set_int(b, depth_property(), 16));
    OK(blkio_start(b));
    q = blkio_get_queue(b, 0), data = mapped_memory(b, BLOCK);
    arguments();
    polling();
    completion_fd();
    adding_and_removing();
    blkio_destroy(&b);
    poll_queues();
    blkio_destroy(&b);
}
