/* Time-outs, signals and a server's death. The test stops and resumes the server when asked. */
#include "check.h"

static volatile sig_atomic_t signals;

static void count_signal(int number)
{
    signals += number == SIGUSR1;
}

static void ask(const char *what)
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
    char *data = memory(b, BLOCK);
    struct blkio_completion done[2];
    struct timespec brief = {.tv_nsec = 50000000}, patience = {.tv_sec = PATIENCE_SECONDS};
    pthread_t self = pthread_self(), sender;
    sigset_t blocked, open;
    blkioq_set_completion_fd_enabled(q, true);

    /* The refused request completes at once, and must outlast every failed wait. */
    ask("stop");
    blkioq_read(q, 0, data, BLOCK, data, 0);
    blkioq_flush(q, NULL, ~0u);
    FAILS(blkioq_do_io(q, done, 2, 2, &brief), ETIME);
    CHECK(brief.tv_sec == 0 && brief.tv_nsec == 0);
    FAILS(blkioq_do_io(q, done, 2, 2, &brief), ETIME);

    /* A signal does not end a plain wait. */
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal}, NULL));
    OK(pthread_create(&sender, NULL, signal_later, &self));
    brief.tv_nsec = 300000000;
    FAILS(blkioq_do_io(q, done, 2, 2, &brief), ETIME);
    OK(pthread_join(sender, NULL));
    EQUAL(signals, 1);

    /* One that came before the call is not lost, nor does a thread of the library take it. */
    sigemptyset(&blocked), sigaddset(&blocked, SIGUSR1);
    OK(pthread_sigmask(SIG_BLOCK, &blocked, &open) || kill(getpid(), SIGUSR1));
    EQUAL(signals, 1);
    FAILS(blkioq_do_io_interruptible(q, done, 2, 2, NULL, &open), EINTR);
    OK(pthread_create(&sender, NULL, signal_later, &self));
    FAILS(blkioq_do_io_interruptible(q, done, 2, 2, &patience, &open), EINTR);
    OK(pthread_join(sender, NULL) || pthread_sigmask(SIG_BLOCK, NULL, &blocked));
    CHECK(signals == 3 && sigismember(&blocked, SIGUSR1) && patience.tv_sec < PATIENCE_SECONDS);

    EQUAL(complete_by_event(q).ret, -EINVAL);
    ask("resume");
    done[0] = complete_by_event(q);
    CHECK(done[0].ret == 0 && done[0].user_data == data);

    /* An event loop learns of the server's end. */
    ask("stop");
    blkioq_read(q, 0, data, BLOCK, NULL, 0);
    OK(blkioq_do_io(q, NULL, 0, 0, NULL));
    ask("kill");
    CHECK(complete_by_event(q).ret < 0);
    blkio_destroy(&b);
}
