/*
 * Prints a device's first block. Waits for the read by busy-polling.
 *
 *   cc polling.c -o polling $(pkg-config --cflags --libs blkio) && ./polling io_uring FILE
 */
#include "open.h"

int main(int argc, char **argv)
{
    struct blkio_mem_region region;
    struct blkio *b = open_device(argc, argv, &region);
    struct blkioq *q = blkio_get_queue(b, 0);
    struct blkio_completion done;

    blkioq_read(q, 0, region.addr, BLOCK_BYTES, NULL, 0);
    while (must(blkioq_do_io(q, &done, 0, 1, NULL)) == 0) {
        /* Other sources of work are polled here. */
    }
    return finish(b, &done, region.addr);
}
