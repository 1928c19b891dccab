/*
 * Time-outs, signals and the loss of the server. The Rust test stops, resumes or kills the server
 * when this program asks it to.
 */
#include "check.h"

static volatile sig_atomic_t signals;

static void count_signal(int number)
{
    signals += number == SIGUSR1;
}

static void ask_harness(const char *what)
{
    puts(what);
    fflush(stdout);
    EQUAL(getchar(), '\n');
}

static void *signal_later(void *thread)
{
    usleep(50000);
    pthread_kill(*(pthread_t *)thread, SIGUSR1);
    return NULL;
}

int main(int argc, char **argv)
{
    set_up(argc, argv);
    struct blkio *b = started();
    struct blkioq *q = blkio_get_queue(b, 0);
    char *data = mapped_memory(b, BLOCK);
    struct blkio_completion done[2];
    struct timespec brief = {.tv_nsec = 50000000}, timeout = {.tv_sec = TIMEOUT_SECONDS};
    pthread_t self = pthread_self(), sender;
    sigset_t blocked, open;
    blkioq_set_completion_fd_enabled(q, true);

    /*
     * The invalid flush completes at once, and its completion must be kept across every failed
     * wait.
     */
    ask_harness("stop");
    blkioq_read(q, 0, data, BLOCK, data, 0);
    blkioq_flush(q, NULL, ~0u);
    FAILS(blkioq_do_io(q, done, 2, 2, &brief), ETIME);
    CHECK(brief.tv_sec == 0 && brief.tv_nsec == 0);
    FAILS(blkioq_do_io(q, done, 2, 2, &brief), ETIME);

    /* A signal does not interrupt blkioq_do_io(). */
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal}, NULL));
    OK(pthread_create(&sender, NULL, signal_later, &self));
    brief.tv_nsec = 300000000;
    FAILS(blkioq_do_io(q, done, 2, 2, &brief), ETIME);
    OK(pthread_join(sender, NULL));
    EQUAL(signals, 1);

    /* A signal that is pending before the call interrupts it, and no library thread handles it. */
    sigemptyset(&blocked), sigaddset(&blocked, SIGUSR1);
    OK(pthread_sigmask(SIG_BLOCK, &blocked, &open) || kill(getpid(), SIGUSR1));
    EQUAL(signals, 1);
    FAILS(blkioq_do_io_interruptible(q, done, 2, 2, NULL, &open), EINTR);
    OK(pthread_create(&sender, NULL, signal_later, &self));
    FAILS(blkioq_do_io_interruptible(q, done, 2, 2, &timeout, &open), EINTR);
    OK(pthread_join(sender, NULL) || pthread_sigmask(SIG_BLOCK, NULL, &blocked));
    CHECK(signals == 3 && sigismember(&blocked, SIGUSR1) && timeout.tv_sec < TIMEOUT_SECONDS);

    EQUAL(complete_by_event(q).ret, -EINVAL);
    ask_harness("resume");
    done[0] = complete_by_event(q);
    CHECK(done[0].ret == 0 && done[0].user_data == data);

    /* The completion fd wakes an event loop when the server is killed. */
    ask_harness("stop");
    blkioq_read(q, 0, data, BLOCK, NULL, 0);
    OK(blkioq_do_io(q, NULL, 0, 0, NULL));
    ask_harness("kill");
    CHECK(complete_by_event(q).ret < 0);
    blkio_destroy(&b);
}
