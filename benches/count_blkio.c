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

static uint64_t next_offset(uint64_t *state, uint64_t blocks)
{
    *state = *state * 6364136223846793005u + 1;
    return ((*state >> 32) * blocks >> 32) * BLOCK_BYTES;
}

int main(int argc, char **argv)
{
    int depth = argc == 4 ? atoi(argv[2]) : 0;
    if (depth < 1 || depth > MAX_DEPTH || atol(argv[3]) < depth)
        return 2;
    struct blkio *b;
    struct blkio_mem_region region;
    uint64_t capacity, state = 1;
    must(blkio_create("io_uring", &b));
    must(blkio_set_str(b, "path", argv[1]));
    must(blkio_connect(b));
    must(blkio_start(b));
    must(blkio_get_uint64(b, "capacity", &capacity));
    must(blkio_alloc_mem_region(b, &region, (size_t)depth * BLOCK_BYTES));
    must(blkio_map_mem_region(b, &region));

    struct blkioq *q = blkio_get_queue(b, 0);
    uint64_t blocks = capacity / BLOCK_BYTES;
    for (int slot = 0; slot < depth; slot++) {
        char *buffer = (char *)region.addr + slot * BLOCK_BYTES;
        blkioq_read(q, next_offset(&state, blocks), buffer, BLOCK_BYTES, buffer, 0);
    }
    for (long left = atol(argv[3]); left > 0;) {
        struct blkio_completion done[MAX_DEPTH];
        int count = must(blkioq_do_io(q, done, 1, depth, NULL));
        for (int i = 0; i < count; i++) {
            void *buffer = done[i].user_data;
            must(done[i].ret);
            if (left-- > depth)
                blkioq_read(q, next_offset(&state, blocks), buffer, BLOCK_BYTES, buffer, 0);
        }
    }
    blkio_destroy(&b);
    return 0;
}
