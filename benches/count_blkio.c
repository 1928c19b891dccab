/* count_blkio FILE DEPTH COUNT: random 4 KiB reads through libblkio's C interface on io_uring. */
#include <blkio.h>
#include <stdio.h>
#include <stdlib.h>

enum { BLOCK_BYTES = 4096, MAX_DEPTH = 128 };

static int must(int ret)
{
    if (ret < 0) {
        fprintf(stderr, "error %d: %s\n", -ret, blkio_get_error_msg());
        exit(1);
    }
    return ret;
}

/* Visits every block once, in a scattered order, if their number is a power of two. */
static uint64_t next_offset(uint64_t offset, uint64_t capacity)
{
    return (offset * 5 + BLOCK_BYTES) & (capacity - 1);
}

int main(int argc, char **argv)
{
    int depth = argc == 4 ? atoi(argv[2]) : 0;
    if (depth < 1 || depth > MAX_DEPTH)
        return 2;
    struct blkio *b;
    struct blkio_mem_region region;
    uint64_t capacity, offset = 0;
    must(blkio_create("io_uring", &b));
    must(blkio_set_str(b, "path", argv[1]));
    must(blkio_connect(b));
    must(blkio_start(b));
    must(blkio_get_uint64(b, "capacity", &capacity));
    must(blkio_alloc_mem_region(b, &region, (size_t)depth * BLOCK_BYTES));
    must(blkio_map_mem_region(b, &region));

    struct blkioq *q = blkio_get_queue(b, 0);
    for (int slot = 0; slot < depth; slot++) {
        char *buffer = (char *)region.addr + slot * BLOCK_BYTES;
        offset = next_offset(offset, capacity);
        blkioq_read(q, offset, buffer, BLOCK_BYTES, buffer, 0);
    }
    for (long left = atol(argv[3]); left > 0;) {
        struct blkio_completion done[MAX_DEPTH];
        int count = must(blkioq_do_io(q, done, 1, depth, NULL));
        for (int i = 0; i < count; i++) {
            must(done[i].ret);
            offset = next_offset(offset, capacity);
            blkioq_read(q, offset, done[i].user_data, BLOCK_BYTES, done[i].user_data, 0);
        }
        left -= count;
    }
    blkio_destroy(&b);
    return 0;
}
