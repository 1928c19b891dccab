/*
 * Prints a device's first block. Waits for the read by blocking in blkioq_do_io().
 *
 *   cc blocking.c -o blocking $(pkg-config --cflags --libs blkio) && ./blocking io_uring FILE
 */
#include "open.h"

int main(int argc, char **argv)
{
    struct blkio_mem_region region;
    struct blkio *b = open_device(argc, argv, &region);
    struct blkioq *q = blkio_get_queue(b, 0);
    struct blkio_completion done;

    struct timespec timeout = {.tv_sec = 60};
    blkioq_read(q, 0, region.addr, BLOCK_BYTES, NULL, 0);
    must(blkioq_do_io(q, &done, 1, 1, &timeout));
    return finish(b, &done, region.addr);
}
