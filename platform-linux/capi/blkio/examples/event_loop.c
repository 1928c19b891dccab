/*
 * Prints a device's first block. Waits for the read in an event loop, on the completion fd.
 *
 *   cc event_loop.c -o event_loop $(pkg-config --cflags --libs blkio) && ./event_loop io_uring FILE
 */
#include <poll.h>
#include <unistd.h>

#include "open.h"

int main(int argc, char **argv)
{
    struct blkio_mem_region region;
    struct blkio *b = open_device(argc, argv, &region);
    struct blkioq *q = blkio_get_queue(b, 0);
    struct blkio_completion done;

    struct pollfd watched = {.fd = must(blkioq_get_completion_fd(q)), .events = POLLIN};
    blkioq_set_completion_fd_enabled(q, true);
    blkioq_read(q, 0, region.addr, BLOCK_BYTES, NULL, 0);
    must(blkioq_do_io(q, NULL, 0, 0, NULL));

    /* Wake-ups can be spurious, so repeat until there is a completion. */
    for (int count = 0; count == 0;) {
        uint64_t ignored;
        if (poll(&watched, 1, -1) == 1 && read(watched.fd, &ignored, sizeof ignored) > 0)
            count = must(blkioq_do_io(q, &done, 0, 1, NULL));
    }
    return finish(b, &done, region.addr);
}
